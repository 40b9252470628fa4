//! Several managers over the same sites, talking over loopback.

use std::net::{SocketAddr, TcpListener};

use pagewise::Database;
use pagewise::federation::{Criterion, Error, Manager, ManagerOptions, Outcome};
use pagewise::net::{NetOptions, SharedKey};

use crate::bank::Bank;
use crate::soon;

/// Options for managers 0 to `N`, at ports that were free a moment ago.
fn federation<const N: usize>(bank: &Bank) -> [ManagerOptions; N] {
    let ports = [(); N].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let addresses: [SocketAddr; N] = ports.map(|port| port.local_addr().unwrap());
    let net = NetOptions::new().key(SharedKey::generate().unwrap());
    std::array::from_fn(|id| {
        let options = bank.options(Criterion::Influence).net(net.clone());
        let peers = (0..N).filter(|&peer| peer != id);
        let options = options.listen(id as u32, addresses[id]);
        peers.fold(options, |options, peer| options.peer(peer as u32, addresses[peer]))
    })
}

fn open(options: &ManagerOptions) -> Manager {
    options.open(&Database::in_memory()).unwrap()
}

#[test]
fn three_managers_keep_transfers_and_audits_apart() {
    let bank = Bank::new(&["hot", "cold", "sqlite"]);
    let managers = federation::<3>(&bank).each_ref().map(open);
    bank.trade(&managers.each_ref(), 25, || {});
    assert!(managers.iter().all(|manager| manager.statistics().messages > 0));
    drop(managers);
    bank.assert_balanced_and_clean();
}

#[test]
fn serializable_managers_need_no_messages() {
    let bank = Bank::new(&["hot", "cold", "sqlite"]);
    let managers = [(); 3].map(|()| open(&bank.options(Criterion::Serializable)));
    bank.trade(&managers.each_ref(), 25, || {});
    drop(managers);
    bank.assert_balanced_and_clean();
}

#[test]
fn a_transaction_waits_for_one_at_another_manager() {
    let bank = Bank::new(&["hot", "cold"]);
    let [first, second] = federation(&bank).each_ref().map(open);
    let inner = || bank.writing_all(&second).deadline(soon()).run::<()>(|_| unreachable!());
    let waited = bank.writing_all(&first).run(|_| Ok(inner())).unwrap();
    assert!(matches!(waited, Err(Error::DeadlineExceeded { .. })), "{waited:?}");
    bank.writing_all(&second).run(|global| bank.pay(global)).unwrap();
}

#[test]
fn a_manager_that_is_down_is_named_and_can_come_back() {
    let bank = Bank::new(&["hot", "cold"]);
    let options = federation::<2>(&bank);
    let [first, second] = options.each_ref().map(open);
    let pay = || bank.writing_all(&first).run(|global| bank.pay(global));
    pay().unwrap();
    let address = second.local_addr().unwrap();
    second.stop().unwrap();
    let error = pay().unwrap_err();
    assert!(matches!(error, Error::Peer { manager: 1, .. }), "{error}");
    assert!(error.to_string().contains(&address.to_string()), "{error}");
    assert_eq!(error.outcome(), Outcome::NotCommitted);

    let confused = open(&options[1].clone().peer(7, first.local_addr().unwrap()));
    assert!(pay().unwrap_err().to_string().contains("manager 1 of [0, 1, 7]"));
    drop(confused);
    let _second = open(&options[1]);
    pay().unwrap();
    assert_eq!(bank.payments(), 2);
}
