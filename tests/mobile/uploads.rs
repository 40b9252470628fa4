//! Devices that restart, connections that break, and requests that are not the sender's to make.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use pagewise::Database;
use pagewise::mobile::*;
use pagewise::net::{NetOptions, SharedKey};

use crate::field::*;

/// Loses request number `cut`, or the reply to it.
pub fn cut_client(server: &Arc<Server>, cut: usize, arrives: bool) -> Client {
    let (server, mut calls) = (Arc::clone(server), 0..);
    Client::over(move |request| {
        let is_cut = calls.next() == Some(cut);
        let reply = (arrives || !is_cut).then(|| server.answer(request).unwrap());
        reply.filter(|_| !is_cut).ok_or(io::ErrorKind::ConnectionReset.into())
    })
}

#[test]
fn a_device_restarts_with_its_edits_and_repeats_a_cut_upload() {
    for (cut, arrives) in [(0, false), (0, true), (1, false), (1, true)] {
        let (field, directory) = (Field::new(), tempfile::tempdir().unwrap());
        let (db, layer, time) = (field.db, field.layer, field.time);
        let server = Arc::new(field.server);
        let open = || {
            let db = Database::open(directory.path()).unwrap();
            DeviceOptions::new().clock(time.clock()).open(&db, "alice").unwrap()
        };
        open().checkout(&mut server.client(), "map", strip(0.0, 6.0), HOUR).unwrap();
        open().write(|edit| edit.add("shared", "n", 1)).unwrap();
        assert_eq!(open().get("shared").unwrap().unwrap().property("n"), Some(&1.into()));
        assert!(open().upload(&mut cut_client(&server, cut, arrives)).is_err());

        let can_edit = open().write(|edit| edit.add("shared", "n", 1)).is_ok();
        assert_eq!(can_edit, cut == 0);
        let edits = 1 + usize::from(can_edit);
        assert_eq!(open().pending().unwrap(), edits);
        assert_eq!(open().upload(&mut server.client()).unwrap(), vec![Verdict::Applied; edits]);
        let shared = layer.get(&db.snapshot(), "shared").unwrap().unwrap();
        assert_eq!(shared.property("n").unwrap().to::<usize>().unwrap(), edits);
    }
}

#[test]
fn a_checkout_whose_reply_is_lost_does_not_keep_its_lock() {
    let field = Field::new();
    let device = field.device(&Database::in_memory(), "alice");
    let server = Arc::new(field.server);
    assert!(
        device.checkout(&mut cut_client(&server, 0, true), "map", strip(0.0, 6.0), HOUR).is_err()
    );
    let checkout = device.checkout(&mut server.client(), "map", strip(0.0, 6.0), HOUR).unwrap();
    assert_eq!(Overview::of(&field.db).unwrap().checkouts, [checkout]);
}

#[test]
fn a_device_cannot_use_the_checkout_of_another() {
    let (field, other) = (Field::new(), Field::new());
    let mut a = field.crew("alice", 0.0, 6.0);
    // It has the same name, and the same checkout number from another server.
    let twin = other.crew("alice", 0.0, 6.0);
    let client = &mut field.server.client();
    assert!(matches!(twin.device.cancel(client), Err(Error::NotAllowed(_))));
    assert!(matches!(twin.device.renew(client, HOUR), Err(Error::NotAllowed(_))));
    assert!(matches!(twin.device.verdicts(client, 1), Err(Error::NotAllowed(_))));
    twin.set("shared", "n", 2);
    assert!(matches!(twin.device.upload(client), Err(Error::NotAllowed(_))));
    a.set("shared", "n", 1);
    assert_eq!(a.upload(), ["applied"]);
}

#[test]
fn a_copy_of_a_device_is_not_told_that_its_own_edits_were_applied() {
    let (field, db) = (Field::new(), Database::in_memory());
    let (device, client) = (field.device(&db, "alice"), &mut field.server.client());
    device.checkout(client, "map", strip(0.0, 6.0), HOUR).unwrap();
    let copy = field.device(&crate::simulation::image(&db), "alice");
    device.write(|edit| edit.add("shared", "n", 1)).unwrap();
    copy.write(|edit| edit.add("shared", "n", 2)).unwrap();
    device.upload(client).unwrap();
    assert!(matches!(copy.upload(client), Err(Error::WrongState(_))));
    assert_eq!(copy.pending().unwrap(), 1);
}

#[test]
fn an_upload_over_tcp_can_be_larger_than_a_message() {
    let field = Field::new();
    field.server.stop();
    let net = NetOptions::new().key(SharedKey::generate().unwrap()).max_message_bytes(4096);
    let options = ServerOptions::new().listen(([127, 0, 0, 1], 0).into()).net(net.clone());
    let server = options.start(&field.db).unwrap();
    let client = &mut ClientOptions::new().net(net).connect(server.local_addr().unwrap()).unwrap();
    let device = Device::open(&Database::in_memory(), "alice").unwrap();
    let missing = device.checkout(client, "nope", strip(0.0, 6.0), HOUR);
    assert!(matches!(missing, Err(Error::NotFound(_))));
    device.checkout(client, "map", strip(0.0, 6.0), HOUR).unwrap();
    for id in 0..40 {
        let feature = Feature::new(id, point(2.0, 0.0)).with_property("note", "x".repeat(200));
        device.write(|edit| edit.insert(feature.clone())).unwrap();
    }
    assert_eq!(device.upload(client).unwrap(), vec![Verdict::Applied; 40]);

    let error = device.checkout(client, "map", strip(0.0, 6.0), HOUR).unwrap_err();
    assert!(error.to_string().contains("check out a smaller one"), "{error}");
    assert_eq!(server.statistics().away, 0);
}

#[test]
fn damaged_requests_are_refused_or_answered() {
    let field = Field::new();
    let a = field.crew("alice", 0.0, 6.0);
    a.edit(|edit| edit.set_geometry("west", line(&[(1.0, 0.0), (2.0, 0.0)])));
    let (sender, requests) = channel();
    let mut recorder = Client::over(move |request| {
        sender.send(request.to_vec()).unwrap();
        Err(io::ErrorKind::TimedOut.into())
    });
    a.device.upload(&mut recorder).unwrap_err();
    let request = requests.recv().unwrap();
    for place in 0..request.len() {
        assert!(matches!(field.server.answer(&request[..place]), Err(Error::Malformed(_))));
        for byte in [0x00, 0x91, 0xdd, 0xff] {
            let mut damaged = request.clone();
            damaged[place] = byte;
            assert!(matches!(field.server.answer(&damaged), Ok(_) | Err(Error::Malformed(_))));
        }
    }
    assert_eq!(a.device.upload(&mut field.server.client()).unwrap(), [Verdict::Applied]);
}

/// Keeps a copy of each request, and delivers it `times` times.
fn echoing_client(server: &Arc<Server>, times: usize) -> (Client, Receiver<Vec<u8>>) {
    let (server, (sender, requests)) = (Arc::clone(server), channel());
    let client = Client::over(move |request| {
        sender.send(request.to_vec()).unwrap();
        let replies: Vec<_> = (0..times).map(|_| server.answer(request).unwrap()).collect();
        replies.into_iter().next_back().ok_or(io::ErrorKind::TimedOut.into())
    });
    (client, requests)
}

#[test]
fn requests_that_come_twice_or_late_change_nothing() {
    let field = Field::new();
    let device = field.device(&Database::in_memory(), "alice");
    let server = Arc::new(field.server);
    let (mut slow, delayed) = echoing_client(&server, 0);
    let (mut client, repeated) = echoing_client(&server, 2);
    device.checkout(&mut slow, "map", strip(0.0, 6.0), HOUR).unwrap_err();
    let mut old: Vec<_> = delayed.try_iter().collect();
    for _ in 0..2 {
        let checkout = device.checkout(&mut client, "map", strip(0.0, 6.0), HOUR).unwrap();
        old.extend(repeated.try_iter());
        old.iter().for_each(|request| drop(server.answer(request).unwrap()));
        assert_eq!(Overview::of(&field.db).unwrap().checkouts, [checkout]);
        device.write(|edit| edit.add("shared", "n", 1)).unwrap();
        assert_eq!(device.upload(&mut client).unwrap(), [Verdict::Applied]);
    }
    let shared = field.layer.get(&field.db.snapshot(), "shared").unwrap().unwrap();
    assert_eq!(shared.property("n"), Some(&2.into()));
}

#[test]
fn a_device_restored_from_a_backup_is_not_blocked_by_an_unfinished_upload() {
    let (field, db) = (Field::new(), Database::in_memory());
    let device = field.device(&db, "alice");
    device.checkout(&mut field.server.client(), "map", strip(0.0, 6.0), HOUR).unwrap();
    device.write(|edit| edit.add("shared", "n", 1)).unwrap();
    let restored = field.device(&crate::simulation::image(&db), "alice");
    device.write(|edit| edit.add("shared", "n", 10)).unwrap();
    let server = Arc::new(field.server);
    device.upload(&mut cut_client(&server, 0, true)).unwrap_err();
    assert_eq!(restored.upload(&mut server.client()).unwrap(), [Verdict::Applied]);
    assert!(matches!(device.upload(&mut server.client()), Err(Error::WrongState(_))));
}

#[test]
fn neither_edits_nor_verdicts_outgrow_the_lower_limit_of_the_two_ends() {
    for (server_limit, client_limit) in [(2048, 2048), (2048, 1 << 24), (1 << 24, 2048)] {
        let field = Field::new();
        let net = |limit| NetOptions::new().max_message_bytes(limit);
        let options = ServerOptions::new().clock(field.time.clock()).net(net(server_limit));
        let server = options.listen(([127, 0, 0, 1], 0).into()).start(&field.db).unwrap();
        let (mut a, mut b) = field.neighbours();
        let options = ClientOptions::new().net(net(client_limit));
        b.client = options.connect(server.local_addr().unwrap()).unwrap();
        (0..300).for_each(|_| b.edit(|edit| edit.add("shared", "n", 1)));
        assert_eq!(b.upload(), ["postponed"; 300]);
        a.upload();
        assert_eq!(b.words(), ["applied"; 300]);
    }
}

#[test]
fn a_checkout_too_large_for_its_foreign_members_takes_no_lock() {
    let field = Field::new();
    let file =
        format!(r#"{{"type":"FeatureCollection","x":"{}","features":[]}}"#, "x".repeat(5000));
    field.db.try_write(|tx| field.layer.import(tx, &file.parse()?)).unwrap();
    let options = ServerOptions::new().net(NetOptions::new().max_message_bytes(4096));
    let server = options.listen(([127, 0, 0, 1], 0).into()).start(&field.db).unwrap();
    let client = &mut Client::connect(server.local_addr().unwrap()).unwrap();
    let device = field.device(&Database::in_memory(), "alice");
    device.checkout(client, "map", strip(0.0, 6.0), HOUR).unwrap_err();
    assert_eq!(Overview::of(&field.db).unwrap().checkouts, []);
}
