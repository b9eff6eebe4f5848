//! An authenticated, encrypted stream of datagrams over one TCP connection.
//!
//! Both ends prove that they know the cluster's secret with a Noise `NNpsk0` handshake, which also
//! gives each connection fresh keys. A peer without the secret gets no byte in reply.

use std::io;
use std::num::NonZeroU32;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use ring::pbkdf2;
use snow::{Builder, HandshakeState, TransportState};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const PROLOGUE: &[u8] = b"quorate peer link 1";
const MAX_FRAME_BYTES: usize = u16::MAX as usize;
const TAG_BYTES: usize = 16;
/// Room for the largest row, with its record around it.
pub(super) const MAX_DATAGRAM_BYTES: usize = 1 << 30;
/// A connection that brings no frame for this long is closed. A whole datagram may take longer.
pub(super) const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// The key that all nodes derive from the secret.
#[derive(Clone, Copy)]
pub(super) struct Key([u8; 32]);

impl Key {
    /// Stretches the secret, since a recorded handshake lets an eavesdropper test guesses.
    pub fn derive(secret: &str) -> Self {
        const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
        let mut key = [0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, PROLOGUE, secret.as_bytes(), &mut key);
        Self(key)
    }

    /// For nodes that have no secret, and therefore listen on loopback only.
    pub fn public() -> Self {
        Self([0; 32])
    }

    fn builder(&self) -> Result<Builder<'_>, snow::Error> {
        Builder::new(PATTERN.parse()?).prologue(PROLOGUE)?.psk(0, &self.0)
    }
}

fn rejected(error: snow::Error) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, error.to_string())
}

async fn read_frame(stream: &mut (impl AsyncRead + Unpin), frame: &mut Vec<u8>) -> io::Result<()> {
    frame.resize(stream.read_u16().await?.into(), 0);
    stream.read_exact(frame).await.map(drop)
}

async fn greet(stream: &mut (impl AsyncWrite + Unpin), handshake: &mut HandshakeState) -> io::Result<()> {
    let mut frame = [0; 128];
    let length = handshake.write_message(&[], &mut frame[2..]).map_err(rejected)?;
    frame[..2].copy_from_slice(&(length as u16).to_be_bytes());
    stream.write_all(&frame[..2 + length]).await
}

async fn hear_greeting(
    stream: &mut (impl AsyncRead + Unpin),
    handshake: &mut HandshakeState,
) -> io::Result<()> {
    let mut frame = Vec::new();
    read_frame(stream, &mut frame).await?;
    handshake.read_message(&frame, &mut []).map(drop).map_err(rejected)
}

/// The end of a connection that dialled, and sends.
pub(super) struct Sealer {
    cipher: TransportState,
    plain: Vec<u8>,
    /// What is encrypted and not yet written.
    sealed: Vec<u8>,
}

impl Sealer {
    pub async fn connect(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), key: Key) -> io::Result<Self> {
        let mut handshake = key.builder().and_then(Builder::build_initiator).map_err(rejected)?;
        greet(stream, &mut handshake).await?;
        hear_greeting(stream, &mut handshake).await?;
        let cipher = handshake.into_transport_mode().map_err(rejected)?;
        Ok(Self { cipher, plain: Vec::new(), sealed: Vec::new() })
    }

    /// Sends the datagrams in as few frames and writes as their size allows.
    pub async fn send(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        datagrams: &[Bytes],
    ) -> io::Result<()> {
        for datagram in datagrams {
            for mut rest in [&(datagram.len() as u32).to_be_bytes()[..], datagram] {
                while !rest.is_empty() {
                    let room = MAX_FRAME_BYTES - TAG_BYTES - self.plain.len();
                    let (now, later) = rest.split_at(room.min(rest.len()));
                    self.plain.put_slice(now);
                    rest = later;
                    if now.len() == room {
                        self.write_frame(stream).await?;
                    }
                }
            }
        }
        self.write_frame(stream).await
    }

    /// Whether [`Self::send_at_once`] can take this datagram.
    pub fn has_room_for(&self, datagram: &[u8]) -> bool {
        self.sealed.is_empty() && size_of::<u32>() + datagram.len() + TAG_BYTES <= MAX_FRAME_BYTES
    }

    /// Offers one frame to `write`, which says how much it took. Returns false if the next
    /// [`Self::send`] has to finish the job.
    pub fn send_at_once(&mut self, datagram: &[u8], write: impl FnOnce(&[u8]) -> usize) -> bool {
        self.plain.put_u32(datagram.len() as u32);
        self.plain.put_slice(datagram);
        if self.seal_frame().is_ok() {
            let written = write(&self.sealed);
            self.sealed.drain(..written);
        }
        self.sealed.is_empty()
    }

    fn seal_frame(&mut self) -> io::Result<()> {
        let length = self.plain.len() + TAG_BYTES;
        self.sealed.put_u16(length as u16);
        let start = self.sealed.len();
        self.sealed.resize(start + length, 0);
        let sealed = self.cipher.write_message(&self.plain, &mut self.sealed[start..]);
        self.plain.clear();
        sealed.map(drop).map_err(rejected)
    }

    async fn write_frame(&mut self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        self.seal_frame()?;
        stream.write_all(&self.sealed).await?;
        self.sealed.clear();
        Ok(())
    }
}

/// The end of a connection that accepted, and receives.
pub(super) struct Opener<S> {
    stream: BufReader<S>,
    cipher: TransportState,
    frame: Vec<u8>,
    plain: BytesMut,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Opener<S> {
    pub async fn accept(mut stream: S, key: Key) -> io::Result<Self> {
        let mut handshake = key.builder().and_then(Builder::build_responder).map_err(rejected)?;
        hear_greeting(&mut stream, &mut handshake).await?;
        greet(&mut stream, &mut handshake).await?;
        let cipher = handshake.into_transport_mode().map_err(rejected)?;
        let stream = BufReader::with_capacity(2 * MAX_FRAME_BYTES, stream);
        Ok(Self { stream, cipher, frame: Vec::new(), plain: BytesMut::new() })
    }

    pub async fn receive(&mut self) -> io::Result<Bytes> {
        self.fill(4).await?;
        let length = self.plain.get_u32() as usize;
        if length > MAX_DATAGRAM_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "oversized datagram"));
        }
        self.fill(length).await?;
        Ok(self.plain.split_to(length).freeze())
    }

    async fn fill(&mut self, bytes: usize) -> io::Result<()> {
        while self.plain.len() < bytes {
            timeout(SILENCE_TIMEOUT, read_frame(&mut self.stream, &mut self.frame)).await??;
            let start = self.plain.len();
            self.plain.resize(start + self.frame.len(), 0);
            let opened = self.cipher.read_message(&self.frame, &mut self.plain[start..]).map_err(rejected)?;
            self.plain.truncate(start + opened);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn datagrams_of_any_size_arrive_whole_and_in_order() {
        let (mut near, far) = tokio::io::duplex(1 << 20);
        let (sealer, opener) =
            tokio::join!(Sealer::connect(&mut near, Key([7; 32])), Opener::accept(far, Key([7; 32])));
        let sizes = [0, 1, MAX_FRAME_BYTES - TAG_BYTES - 13, 2, 200_000];
        let datagrams = sizes.map(|size| (0..size).map(|byte| byte as u8).collect::<Bytes>());
        sealer.unwrap().send(&mut near, &datagrams).await.unwrap();
        let mut opener = opener.unwrap();
        for datagram in datagrams {
            assert_eq!(opener.receive().await.unwrap(), datagram);
        }
    }

    #[tokio::test]
    async fn a_frame_that_was_written_in_part_is_finished_by_the_next_send() {
        let (mut near, far) = tokio::io::duplex(1024);
        let (sealer, opener) =
            tokio::join!(Sealer::connect(&mut near, Key([7; 32])), Opener::accept(far, Key([7; 32])));
        let (mut sealer, mut opener, mut written) = (sealer.unwrap(), opener.unwrap(), Vec::new());
        for (datagram, room) in [("whole", 100), ("in part", 5)] {
            assert!(sealer.has_room_for(datagram.as_bytes()));
            let is_done = sealer.send_at_once(datagram.as_bytes(), |frame| {
                written.extend(frame.iter().take(room));
                frame.len().min(room)
            });
            assert_eq!(is_done, room == 100);
        }
        assert!(!sealer.has_room_for(b""));
        near.write_all(&written).await.unwrap();
        sealer.send(&mut near, &["next".into()]).await.unwrap();
        for datagram in ["whole", "in part", "next"] {
            assert_eq!(opener.receive().await.unwrap(), datagram);
        }
    }

    #[tokio::test]
    async fn a_peer_with_another_secret_is_told_nothing() {
        let (mut near, far) = tokio::io::duplex(1024);
        let (sealer, opener) =
            tokio::join!(Sealer::connect(&mut near, Key([1; 32])), Opener::accept(far, Key([2; 32])));
        assert_eq!(opener.err().unwrap().kind(), io::ErrorKind::PermissionDenied);
        assert_eq!(sealer.err().unwrap().kind(), io::ErrorKind::UnexpectedEof);
    }
}
