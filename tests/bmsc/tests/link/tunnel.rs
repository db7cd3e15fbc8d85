//! MB2-U, from the tunnel to a listener's socket.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use etherparse::PacketBuilder;
use floorcast_bmsc::{Bmsc, Packets, Settings};
use floorcast_rig::{Network, eventually};

use crate::bed::{Gateway, lacks, skip};

fn inner(group: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let ip = match group.ip() {
        IpAddr::V4(group) => PacketBuilder::ipv4([198, 18, 0, 9], group.octets(), 8),
        IpAddr::V6(group) => PacketBuilder::ipv6([0x20; 16], group.octets(), 8),
    };
    let mut packet = Vec::new();
    ip.udp(9, group.port()).write(&mut packet, payload).unwrap();
    packet
}

fn groups() -> [SocketAddr; 2] {
    ["239.1.2.3:5004", "[ff15::7]:5006"].map(|group| group.parse().unwrap())
}

#[test]
fn each_bearer_counts_its_sound_and_unsound_packets() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let (_, tunnel) = gateway.start_bearer(&[1]);
    gateway.start_bearer(&[2]);
    let [four, six] = groups().map(|group| inner(group, b"voice"));
    let spoil = |packet: &[u8], place: usize| {
        let mut packet = packet.to_vec();
        packet[place] ^= 1;
        packet
    };
    let bad_checksums = [spoil(&four, 8), spoil(&four, 30), spoil(&six, 50)];
    let unicast = inner("127.0.0.1:9".parse().unwrap(), b"voice");
    let malformed = [four[..30].to_vec(), [&four[..], &[0]].concat(), unicast, vec![]];
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for packet in bad_checksums.iter().chain(&malformed).chain([&four, &six]) {
        socket.send_to(packet, tunnel).unwrap();
    }
    let counts = || Vec::from_iter(bmsc.bearers().iter().map(|bearer| bearer.packets));
    eventually("the last is counted", || Ok((counts()[0].unwrapped == 2).then_some(()))).unwrap();
    let expected = Packets { unwrapped: 2, bad_checksum: 3, malformed: 4, unsent: 0 };
    assert_eq!(counts(), [expected, Packets::default()]);
}

#[test]
fn a_fixed_tunnel_multicasts_to_another_namespace() {
    if lacks("ip") {
        return;
    }
    let network = match Network::plain() {
        Ok(network) => network,
        Err(error) => return assert!(skip(&format!("{error:#}"))),
    };
    let settings =
        Settings { interface: Some("gw0".into()), fixed_tunnels: vec![0], ..Settings::default() };
    let bmsc = network.gateway.within(|| Bmsc::start(settings)).unwrap();
    let (tunnel, _) = bmsc.fixed_tunnels()[0];
    let socket = network.gateway.bind("127.0.0.1:0").unwrap();
    // IPv6 has a route for multicast only once the link is seen to be up.
    for host in [&network.gateway, &network.clients] {
        let routes = || host.run("ip -6 route show table local");
        eventually("the link is up", || Ok(routes()?.contains("ff00::/8").then_some(()))).unwrap();
    }
    for group in groups() {
        let listener = network.clients.bind(group).unwrap();
        match group.ip() {
            IpAddr::V4(group) => listener.join_multicast_v4(&group, &[198, 18, 0, 2].into()),
            IpAddr::V6(group) => listener.join_multicast_v6(&group, 0),
        }
        .unwrap();
        socket.send_to(&inner(group, b"voice"), tunnel).unwrap();
        let mut heard = [0; 16];
        let length = listener.recv(&mut heard).unwrap();
        assert_eq!(&heard[..length], b"voice");
    }
    assert_eq!(bmsc.fixed_tunnels()[0].1, Packets { unwrapped: 2, ..Packets::default() });
}
