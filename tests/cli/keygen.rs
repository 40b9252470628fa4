//! `pagewise keygen`.

use pagewise::net::SharedKey;

use crate::sandbox::Sandbox;

#[test]
fn each_key_is_new_and_private() {
    let sandbox = Sandbox::new();
    let [first, second] = ["a.key", "b.key"].map(|name| {
        assert_eq!(
            sandbox.run_with("keygen", &[name]).ok(),
            format!("wrote a new key to {name:?}\n")
        );
        SharedKey::read_file(sandbox.path(name)).unwrap().to_hex()
    });
    assert_ne!(first, second);
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(sandbox.path("a.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn nothing_is_overwritten() {
    let sandbox = Sandbox::new();
    sandbox.save("a.key", "precious");
    let before = sandbox.files(".");
    sandbox.run("keygen a.key").fails(4, "cannot create the key file \"a.key\"");
    sandbox.run("keygen absent/a.key").fails(4, "absent/a.key");
    assert_eq!(sandbox.files("."), before);
}
