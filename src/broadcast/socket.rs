//! UDP sockets for unicast, broadcast and multicast addresses.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::{ClientOptions, ServerOptions};

/// How long a socket's thread may take to notice that it should stop.
const PATIENCE: Duration = Duration::from_millis(50);
/// A wish: the operating system may give less.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

pub(super) fn sender(destination: SocketAddr, options: &ServerOptions) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(destination), Type::DGRAM, None)?;
    let hops = options.multicast_hops.into();
    match destination {
        SocketAddr::V4(group) if group.ip().is_multicast() => {
            socket.set_multicast_if_v4(&options.multicast_interface)?;
            socket.set_multicast_ttl_v4(hops)?;
        }
        SocketAddr::V6(group) if group.ip().is_multicast() => {
            socket.set_multicast_if_v6(group.scope_id())?;
            socket.set_multicast_hops_v6(hops)?;
        }
        SocketAddr::V4(_) => socket.set_broadcast(true)?,
        SocketAddr::V6(_) => {}
    }
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.connect(&destination.into())?;
    Ok(socket.into())
}

/// Of two sockets on one unicast address only one hears anything, so the second must fail to bind.
/// Without the netmask, all that is known of a broadcast address is that its last two bits are set.
fn may_be_shared(address: IpAddr) -> bool {
    address.is_multicast()
        || address.is_unspecified()
        || matches!(address.to_canonical(), IpAddr::V4(address) if address.to_bits() & 3 == 3)
}

pub(super) fn receiver(address: SocketAddr, options: &ClientOptions) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // Asking for any port with reuse on could give one that another client has.
    let reuse = |socket: &Socket| socket.set_reuse_address(may_be_shared(address.ip()));
    if address.port() != 0 {
        reuse(&socket)?;
    }
    // Some systems refuse a size over their limit, where Linux gives the limit.
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.bind(&address.into())?;
    reuse(&socket)?;
    match address {
        SocketAddr::V4(group) if group.ip().is_multicast() => {
            socket.join_multicast_v4(group.ip(), &options.multicast_interface)?;
        }
        SocketAddr::V6(group) if group.ip().is_multicast() => {
            socket.join_multicast_v6(group.ip(), group.scope_id())?;
        }
        _ => {}
    }
    Ok(socket.into())
}
