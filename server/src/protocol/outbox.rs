//! Sends the replies that a thread's sessions have ready together, in one system call.
//!
//! A client on the same core takes the core over as soon as a write returns. With one write for each reply, a client that
//! has many connections would wake, poll them all and sleep again for every one.
//!
//! This is only a head start. Whatever is left unsent, for any reason, the socket then writes in the usual way.

use std::cell::{Cell, RefCell};
use std::os::fd::RawFd;
use std::rc::{Rc, Weak};

thread_local! {
    static POSTED: RefCell<Vec<Weak<Parcel>>> = const { RefCell::new(Vec::new()) };
}

struct Parcel {
    socket: RawFd,
    bytes: RefCell<Vec<u8>>,
    /// How many bytes were sent, or `None` while the parcel waits to be sent.
    sent: Cell<Option<usize>>,
}

/// One socket's place in its thread's outbox. It must be dropped before the socket is closed.
pub struct Outbox(Rc<Parcel>);

impl Outbox {
    pub fn new(socket: RawFd) -> Self {
        Self(Rc::new(Parcel { socket, bytes: RefCell::default(), sent: Cell::new(Some(0)) }))
    }

    #[inline]
    pub fn post(&self, bytes: Vec<u8>) {
        self.0.bytes.replace(bytes);
        self.0.sent.set(None);
        POSTED.with_borrow_mut(|posted| posted.push(Rc::downgrade(&self.0)));
    }

    /// Gives the posted bytes back, with how many of them have been sent.
    #[inline]
    pub fn collect(&self) -> (Vec<u8>, usize) {
        if self.0.sent.get().is_none() {
            quorate_latch::shared(|| POSTED.with_borrow_mut(send_all));
        }
        (self.0.bytes.take(), self.0.sent.get().unwrap_or(0))
    }
}

fn send_all(posted: &mut Vec<Weak<Parcel>>) {
    let parcels: Vec<_> = posted.drain(..).filter_map(|parcel| parcel.upgrade()).collect();
    parcels.iter().for_each(|parcel| parcel.sent.set(Some(0)));
    #[cfg(target_os = "linux")]
    if parcels.len() > 1 {
        ring::send(&parcels);
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod ring {
    use std::cell::RefCell;
    use std::io::ErrorKind;
    use std::rc::Rc;

    use io_uring::{IoUring, opcode, types};

    use super::Parcel;

    /// The most replies in one call.
    const ENTRIES: u32 = 64;

    thread_local! {
        /// `None` where io_uring is forbidden, as in most containers, or has failed.
        static RING: RefCell<Option<IoUring>> = RefCell::new(IoUring::new(ENTRIES).ok());
    }

    pub fn send(parcels: &[Rc<Parcel>]) {
        RING.with_borrow_mut(|ring| {
            for parcels in parcels.chunks(ENTRIES as usize) {
                ring.take_if(|ring| !send_through(ring, parcels));
            }
        });
    }

    /// Sends the parcels through the ring. If this returns false, the ring holds entries that must never be
    /// submitted.
    fn send_through(ring: &mut IoUring, parcels: &[Rc<Parcel>]) -> bool {
        for (place, parcel) in parcels.iter().enumerate() {
            let bytes = parcel.bytes.borrow();
            let length = u32::try_from(bytes.len()).unwrap_or(u32::MAX);
            let entry = opcode::Send::new(types::Fd(parcel.socket), bytes.as_ptr(), length)
                .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
                .build();
            // SAFETY: the bytes stay as they are until this function returns, by when every entry that was
            // submitted has completed.
            unsafe { ring.submission().push(&entry.user_data(place as u64)) }.expect("the ring was empty");
        }
        let mut unfinished = parcels.len();
        while unfinished > 0 {
            let submitted = ring.submit_and_wait(unfinished);
            for completion in ring.completion() {
                parcels[completion.user_data() as usize].sent.set(Some(completion.result().max(0) as usize));
                unfinished -= 1;
            }
            let has_failed = submitted.is_err_and(|error| error.kind() != ErrorKind::Interrupted);
            if has_failed && unfinished == ring.submission().len() {
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::fd::AsRawFd;
    use std::os::unix::net::UnixStream;

    use super::*;

    struct Line {
        outbox: Outbox,
        near: UnixStream,
        far: UnixStream,
    }

    fn line(reply: &[u8]) -> Line {
        let (near, far) = UnixStream::pair().unwrap();
        let outbox = Outbox::new(near.as_raw_fd());
        outbox.post(reply.to_vec());
        Line { outbox, near, far }
    }

    /// All that the client has been sent.
    fn received(Line { outbox, near, mut far }: Line) -> Vec<u8> {
        drop((outbox, near));
        let mut bytes = Vec::new();
        far.read_to_end(&mut bytes).unwrap();
        bytes
    }

    #[test]
    fn each_client_gets_just_what_is_reported_sent() {
        let reply = |number: usize| vec![number as u8; if number % 50 == 7 { 8 << 20 } else { number + 1 }];
        let lines: Vec<_> = (0..150).map(|number| line(&reply(number))).collect();
        #[cfg(target_os = "linux")]
        let has_ring = io_uring::IoUring::new(1).is_ok();
        #[cfg(not(target_os = "linux"))]
        let has_ring = false;
        for (number, line) in lines.into_iter().enumerate() {
            let (bytes, sent) = line.outbox.collect();
            assert!(bytes == reply(number) && received(line) == bytes[..sent]);
            assert_eq!((sent > 0, sent == bytes.len()), (has_ring, has_ring && number % 50 != 7));
        }
    }

    #[test]
    fn a_socket_that_is_full_broken_or_dropped_gets_nothing() {
        let [mut full, broken, dropped] = [(); 3].map(|()| line(b"reply"));
        full.near.set_nonblocking(true).unwrap();
        while full.near.write(&[0; 4096]).is_ok() {}
        broken.far.shutdown(std::net::Shutdown::Both).unwrap();
        drop(dropped.outbox);
        assert_eq!(full.outbox.collect(), (b"reply".to_vec(), 0));
        assert_eq!(broken.outbox.collect(), (b"reply".to_vec(), 0));
        dropped.far.set_nonblocking(true).unwrap();
        assert!((&dropped.far).read(&mut [0]).is_err());
    }
}
