//! The choices that servers, clients and the simulator have in common.

/// How a read-only transaction decides whether it may commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Every transaction sees a state that the server's database was in, so all clients'
    /// transactions are serializable together.
    #[default]
    BccTi,
    /// Aborts less, by reordering commits that are independent. Each transaction is serializable
    /// with the server's, but two may see different orders, and so may one and a
    /// [`Snapshot`](crate::Snapshot) on the server.
    Tcc,
}

/// A period of the [`Program`](super::Program). With one flat disk they are the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cycle {
    /// One chunk of each disk.
    #[default]
    Minor,
    /// The whole of the slowest disk.
    Major,
}

/// When a finished update goes to the server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Submit {
    /// As soon as its closure returns.
    #[default]
    AtOnce,
    /// After it has survived one more control table. This is slower, but spares a congested
    /// uplink some updates that would be rejected.
    Wait,
}
