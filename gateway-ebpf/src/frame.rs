//! One view of a packet, whether it is an XDP buffer or a socket buffer.

use core::ptr;

use aya_ebpf::helpers::generated::{
    bpf_set_hash_invalid, bpf_skb_change_proto, bpf_skb_change_tail, bpf_skb_load_bytes,
    bpf_skb_store_bytes, bpf_skb_vlan_push, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len,
    bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::{TcContext, XdpContext};
use floorcast_plan::headers::{FrameMut, Shape};
use floorcast_plan::health::Hook;
use floorcast_plan::job::{MAX_PAYLOAD, Payload};
use floorcast_plan::parse::Frame;
use floorcast_plan::pump::{TOKEN_LEN, Token};
use floorcast_plan::tables::Link;

use crate::verifier::{bounded, opaque};

/// What the programs do with a packet, beyond reading and writing headers.
pub trait Packet: Frame + FrameMut {
    /// Where the program runs.
    fn hook(&self) -> Hook;
    /// The device that it arrived on.
    fn ifindex(&self) -> u32;
    /// The 802.1Q id that the stack has taken out of it, or 0.
    fn stripped_vlan(&self) -> u16;
    /// Whether it is one datagram in one piece of memory.
    fn is_simple(&self) -> bool;
    /// Copies out up to [`MAX_PAYLOAD`] bytes.
    fn load(&self, offset: u32, len: usize, to: &mut Payload) -> bool;
    /// Tells the kernel what its copies will be, and returns the headers that are left to write.
    fn declare(&mut self, shape: Shape, link: &Link, tos: u8) -> Option<Shape>;
    /// Makes it `offset` bytes of room for headers, and then `len` bytes of `payload`.
    fn fill(&mut self, offset: u32, len: usize, payload: &Payload) -> bool;

    #[inline(always)]
    fn token(&self) -> Option<Token> {
        Token::decode(&self.read(0)?)
    }

    #[inline(always)]
    fn stamp(&mut self, token: Token) -> Option<()> {
        *self.bytes::<TOKEN_LEN>(0)? = token.encode();
        Some(())
    }
}

/// `N` bytes at `offset` of the packet between two context fields.
///
/// # Safety
///
/// The pointers are to the `data` and `data_end` fields of the running program's context.
#[inline(always)]
unsafe fn within<const N: usize>(
    data: *const u32,
    data_end: *const u32,
    offset: usize,
) -> Option<*mut [u8; N]> {
    // SAFETY: the caller's promise. The reads are volatile because helpers move the packet.
    let (data, data_end) =
        unsafe { (data.read_volatile() as usize, data_end.read_volatile() as usize) };
    let start = opaque(data + offset);
    (start + N <= data_end).then_some(start as *mut [u8; N])
}

pub struct Xdp(pub XdpContext);

impl Xdp {
    #[inline(always)]
    fn at<const N: usize>(&self, offset: usize) -> Option<*mut [u8; N]> {
        let context = self.0.ctx;
        // SAFETY: the kernel passed this context.
        unsafe { within(&raw const (*context).data, &raw const (*context).data_end, offset) }
    }
}

impl Frame for Xdp {
    #[inline(always)]
    fn size(&self) -> usize {
        // SAFETY: the kernel passed this context.
        unsafe { bpf_xdp_get_buff_len(self.0.ctx) as usize }
    }

    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        // SAFETY: `at` has checked the bounds.
        self.at(offset).map(|bytes| unsafe { *bytes })
    }
}

impl FrameMut for Xdp {
    #[inline(always)]
    fn bytes<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]> {
        // SAFETY: `at` has checked the bounds, and the borrow keeps helpers from moving the packet.
        self.at(offset).map(|bytes| unsafe { &mut *bytes })
    }
}

impl Packet for Xdp {
    #[inline(always)]
    fn hook(&self) -> Hook {
        Hook::Xdp
    }

    #[inline(always)]
    fn declare(&mut self, shape: Shape, _: &Link, _: u8) -> Option<Shape> {
        Some(shape)
    }

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        self.0.ingress_ifindex() as u32
    }

    #[inline(always)]
    fn stripped_vlan(&self) -> u16 {
        0
    }

    #[inline(always)]
    fn is_simple(&self) -> bool {
        self.size() == self.0.data_end() - self.0.data()
    }

    #[inline(always)]
    fn load(&self, offset: u32, len: usize, to: &mut Payload) -> bool {
        // SAFETY: the helper writes `len` bytes, which fit `to`.
        bounded(len, MAX_PAYLOAD).is_some_and(|len| unsafe {
            bpf_xdp_load_bytes(self.0.ctx, offset, to.as_mut_ptr().cast(), len) == 0
        })
    }

    #[inline(always)]
    fn fill(&mut self, offset: u32, len: usize, payload: &Payload) -> bool {
        let growth = offset as i32 + len as i32 - self.size() as i32;
        // SAFETY: no reference into the packet is alive, and `len` bytes of `payload` are read.
        unsafe {
            bpf_xdp_adjust_tail(self.0.ctx, growth) == 0
                && bounded(len, MAX_PAYLOAD).is_some_and(|len| {
                    bpf_xdp_store_bytes(self.0.ctx, offset, payload.as_ptr().cast_mut().cast(), len)
                        == 0
                })
        }
    }
}

pub struct Skb(pub TcContext);

impl Skb {
    #[inline(always)]
    pub fn raw(&self) -> *mut aya_ebpf::bindings::__sk_buff {
        self.0.skb.skb
    }

    /// Moves the headers into the linear part, if a driver has left them outside it.
    #[inline(always)]
    pub fn expose_headers(&mut self) {
        /// Ethernet, a tag, IPv6 and UDP.
        const LONGEST: u32 = 66;
        let wanted = self.0.len().min(LONGEST);
        if ((self.0.data_end() - self.0.data()) as u32) < wanted {
            _ = self.0.pull_data(wanted);
        }
    }

    #[inline(always)]
    fn at<const N: usize>(&self, offset: usize) -> Option<*mut [u8; N]> {
        let context = self.raw();
        // SAFETY: the kernel passed this context.
        unsafe { within(&raw const (*context).data, &raw const (*context).data_end, offset) }
    }
}

impl Frame for Skb {
    #[inline(always)]
    fn size(&self) -> usize {
        self.0.len() as usize
    }

    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        // SAFETY: `at` has checked the bounds.
        self.at(offset).map(|bytes| unsafe { *bytes })
    }
}

impl FrameMut for Skb {
    #[inline(always)]
    fn bytes<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]> {
        // SAFETY: `at` has checked the bounds, and the borrow keeps helpers from moving the packet.
        self.at(offset).map(|bytes| unsafe { &mut *bytes })
    }
}

impl Packet for Skb {
    #[inline(always)]
    fn hook(&self) -> Hook {
        Hook::Tc
    }

    /// Filters, queues and bonds go by the socket buffer's protocol, priority and tag, and not by
    /// the frame's bytes. The pump's frame has landed as IPv4.
    #[inline(always)]
    fn declare(&mut self, shape: Shape, link: &Link, tos: u8) -> Option<Shape> {
        const IPV6: u16 = 0x86dd;
        const VLAN: u16 = 0x8100;
        /// What Linux gives its own IPv4 packets (`rt_tos2priority`), a byte for each value of the
        /// delay and throughput bits.
        const PRIORITIES: u32 = u32::from_le_bytes([0, 2, 6, 4]);

        let raw = self.raw();
        // SAFETY: the kernel passed this context, and no reference into the packet is alive.
        let is_declared = unsafe {
            (*raw).priority = PRIORITIES >> (tos & 0x18) & 0xff;
            bpf_set_hash_invalid(raw);
            (!shape.ipv6 || bpf_skb_change_proto(raw, IPV6.to_be(), 0) == 0)
                && (shape.vlan == 0
                    || bpf_skb_vlan_push(raw, VLAN.to_be(), link.tag(shape.vlan, tos)) == 0)
        };
        is_declared.then_some(Shape { vlan: 0, ..shape })
    }

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        // SAFETY: the kernel passed this context.
        unsafe { (*self.raw()).ifindex }
    }

    #[inline(always)]
    fn stripped_vlan(&self) -> u16 {
        // SAFETY: the kernel passed this context.
        let (present, control) = unsafe { ((*self.raw()).vlan_present, (*self.raw()).vlan_tci) };
        if present == 0 { 0 } else { control as u16 & 0xfff }
    }

    #[inline(always)]
    fn is_simple(&self) -> bool {
        // SAFETY: the kernel passed this context.
        unsafe { (*self.raw()).gso_size == 0 }
    }

    #[inline(always)]
    fn load(&self, offset: u32, len: usize, to: &mut Payload) -> bool {
        // SAFETY: the helper writes `len` bytes, which fit `to`.
        bounded(len, MAX_PAYLOAD).is_some_and(|len| unsafe {
            bpf_skb_load_bytes(self.raw().cast(), offset, to.as_mut_ptr().cast(), len) == 0
        })
    }

    #[inline(always)]
    fn fill(&mut self, offset: u32, len: usize, payload: &Payload) -> bool {
        // SAFETY: no reference into the packet is alive, and `len` bytes of `payload` are read.
        unsafe {
            bpf_skb_change_tail(self.raw(), offset + len as u32, 0) == 0
                && bounded(len, MAX_PAYLOAD).is_some_and(|len| {
                    bpf_skb_store_bytes(self.raw(), offset, ptr::from_ref(payload).cast(), len, 0)
                        == 0
                })
        }
    }
}
