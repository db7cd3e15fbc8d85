//! What the data planes count.

macro_rules! counters {
    ($($group:ident { $($(#[$doc:meta])* $name:ident $label:literal,)* })*) => {
        /// Something counted. Each data plane keeps one `u64` for each.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Counter {
            $($($(#[$doc])* $name,)*)*
        }

        impl Counter {
            /// How many counters there are.
            pub const COUNT: usize = [$($($label,)*)*].len();

            $(
                #[doc = concat!("The counters of `", stringify!($group), "`, with their labels.")]
                pub const $group: &[(Self, &str)] = &[$((Self::$name, $label),)*];
            )*
        }
    };
}

counters! {
    RECEIVED {
        /// Voice packets that passed a gate.
        VoiceIn "voice",
        /// Floor datagrams passed to the arbiter.
        FloorIn "floor",
        /// RTCP datagrams passed to the daemon.
        RtcpIn "rtcp",
        /// Telephone events passed to the daemon, from legs with a talk key.
        DtmfIn "dtmf",
    }
    SENT {
        /// Copies of voice that the driver or socket accepted.
        VoiceOut "voice",
        /// Floor messages that the driver or socket accepted.
        FloorOut "floor",
    }
    DETOURS {
        /// Copies that met a full ring and were offered again.
        Retried "retried",
        /// Copies given to a driver, and counted as sent, of which the kernel said no more.
        Unconfirmed "unconfirmed",
        /// Packets that found their lane full, and were left to the daemon's sockets whole.
        Spilled "spilled",
        /// Copies that a fast path left to the daemon's sockets, or XDP to TC after it had failed.
        HandedOver "handed_over",
        /// Copies left with the host's stack while it resolves the next hop. They may never leave.
        Unresolved "unresolved",
        /// Requests denied without the arbiter.
        Denied "denied",
    }
    DROPPED {
        /// No leg has the packet's source address.
        UnknownSource "unknown_source",
        /// The IP or UDP header contradicts itself or the frame.
        BadHeader "bad_header",
        /// The UDP checksum is wrong.
        BadChecksum "bad_checksum",
        /// Sent to a media port, and neither RTP nor RTCP.
        NotRtp "not_rtp",
        /// Sent to a floor or RTCP port, and not RTCP.
        NotRtcp "not_rtcp",
        /// Voice from a leg whose gate is closed.
        NotTalker "not_talker",
        /// Voice beyond the call's `max_packet_rate`.
        VoiceRate "voice_rate",
        /// Floor messages or RTCP beyond the call's `max_floor_rate`.
        FloorRate "floor_rate",
        /// Neither the lane nor the daemon had room for the packet.
        Backlog "backlog",
        /// The daemon was not reading fast enough.
        DaemonBusy "daemon_busy",
        /// A socket's receive buffer was full, or the host found the checksum wrong.
        SocketDrop "socket_drop",
        /// Copies for a listener with no route, or whose next hop does not answer.
        Unreachable "unreachable",
        /// Copies left out of a continuous stream, which was carrying another talker.
        Overlap "overlap",
        /// Copies that the driver or socket would not take.
        Refused "refused",
    }
}
