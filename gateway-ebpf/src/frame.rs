//! One view of a packet, whether it is an XDP buffer or a socket buffer.

use core::ptr;

use aya_ebpf::helpers::generated::{
    bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_xdp_adjust_tail,
    bpf_xdp_get_buff_len, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::{TcContext, XdpContext};
use floorcast_plan::headers::FrameMut;
use floorcast_plan::job::{MAX_PAYLOAD, Payload};
use floorcast_plan::parse::Frame;
use floorcast_plan::pump::{TOKEN_LEN, Token};

use crate::verifier::{bounded, opaque};

/// What the programs do with a packet, beyond reading and writing headers.
pub trait Packet: Frame + FrameMut {
    /// The device that it arrived on.
    fn ifindex(&self) -> u32;
    /// The 802.1Q id that the stack has taken out of it, or 0.
    fn stripped_vlan(&self) -> u16;
    /// Whether it is one datagram in one piece of memory.
    fn is_simple(&self) -> bool;
    /// Copies out up to [`MAX_PAYLOAD`] bytes.
    fn load(&self, offset: u32, len: usize, to: &mut Payload) -> bool;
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
