//! The six guarantees, in the order in which the crate's documentation lists them.

mod serializable;

mod no_torn_view;

mod no_false_conflict;

mod free_readers;

mod no_starvation;

mod memory;
