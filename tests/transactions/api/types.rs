//! Built-in, user-defined and serde types in tables.

use pagewise::{CodecError, Encoder, Key, Options, Result, Table, Value};

use crate::common::*;

/// Equal whatever its case.
#[derive(Debug)]
struct Caseless;

impl Key for Caseless {
    type View<'a> = &'a str;

    fn type_name() -> String {
        "caseless".into()
    }

    fn encode(key: &&str, out: &mut Encoder) {
        out.write(key.to_lowercase().as_bytes());
    }

    fn decode(bytes: &[u8]) -> Result<&str, CodecError> {
        str::from_utf8(bytes).map_err(CodecError::new)
    }
}

#[derive(Debug, PartialEq)]
struct Member<'a> {
    level: u8,
    motto: &'a str,
}

impl Value for Member<'static> {
    type View<'a> = Member<'a>;

    fn type_name() -> String {
        "member".into()
    }

    fn encode(member: &Member<'_>, out: &mut Encoder) -> Result<(), CodecError> {
        <(u8, String) as Value>::encode(&(member.level, member.motto), out)
    }

    fn decode(bytes: &[u8]) -> Result<Member<'_>, CodecError> {
        <(u8, String) as Value>::decode(bytes).map(|(level, motto)| Member { level, motto })
    }
}

#[test]
fn built_in_values_come_back_as_their_views() {
    type Everything = (i128, f32, bool, String, Vec<u8>, (), (u16, String));
    on_both_page_sizes(|db| {
        let table: Table<u8, Everything> = db.table("items")?;
        let value = (i128::MIN, 1.5, true, "a\0b", &b"\0\xff"[..], (), (7, ""));
        db.write(|tx| tx.insert(&table, 0, value))?;
        assert_eq!(db.snapshot().get(&table, 0)?, Some(value));
        Ok(())
    });
}

#[test]
fn a_user_defined_key_and_value() {
    with_database(Options::new(), |db| {
        let table: Table<Caseless, Member<'static>> = db.table("members")?;
        db.write(|tx| {
            tx.insert(&table, "Bob", Member { level: 1, motto: "first" })?;
            tx.insert(&table, "alice", Member { level: 2, motto: "" })?;
            tx.insert(&table, "BOB", Member { level: 3, motto: "again" })
        })?;
        let snapshot = db.snapshot();
        assert_eq!(keys(snapshot.range(&table, ..))?, ["alice", "bob"]);
        assert_eq!(snapshot.get(&table, "bOb")?, Some(Member { level: 3, motto: "again" }));
        assert_error!(db.table::<String, Member<'static>>("members"), WrongType, "caseless");
        Ok(())
    });
}

#[test]
fn a_user_defined_key_can_be_a_tuple_field() {
    with_database(Options::new(), |db| {
        let table: Table<(Caseless, u8), ()> = db.table("visits")?;
        let visits = [("Bob", 2), ("bobby", 0), ("BOB", 1), ("alice", 9)];
        db.write(|tx| visits.iter().try_for_each(|&key| tx.insert(&table, key, ())))?;
        assert_eq!(keys(db.snapshot().prefix(&table, ("bOB",)))?, [("bob", 1), ("bob", 2)]);
        Ok(())
    });
}

#[cfg(feature = "serde")]
#[test]
fn serde_values_come_back_and_are_told_apart_by_name() {
    use pagewise::Serde;
    use serde::{Deserialize, Serialize};

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    enum Order {
        Open { items: Vec<(String, u32)>, note: Option<String> },
        Cancelled,
    }

    #[derive(Serialize, Deserialize)]
    struct Invoice(u64);

    on_both_page_sizes(|db| {
        let table: Table<u64, Serde<Order>> = db.table("orders")?;
        let open = Order::Open { items: vec![("pear".into(), 3); 500], note: None };
        db.write(|tx| tx.insert(&table, 1, open.clone()))?;
        db.write(|tx| tx.insert(&table, 2, Order::Cancelled))?;
        assert_eq!(
            db.snapshot().get_many(&table, 1..=3)?,
            [Some(open), Some(Order::Cancelled), None]
        );
        assert_error!(db.table::<u64, Serde<Invoice>>("orders"), WrongType, "Order", "Invoice");
        Ok(())
    });
}
