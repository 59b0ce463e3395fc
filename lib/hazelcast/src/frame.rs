//! The wire format. A message is a run of frames, each a length, flags and content, all little-endian.
//! The first frame holds the header and the fixed-size parameters; every other parameter has frames of its own.

use bytes::{Bytes, BytesMut};
use tokio_util::codec::Decoder;

use crate::Error;
use crate::limits::MAX_MESSAGE_BYTES;

pub(crate) const FRAME_HEADER_BYTES: usize = 6;

// A frame's flags.
pub(crate) const UNFRAGMENTED: u16 = 0b11 << 14;
pub(crate) const FINAL: u16 = 1 << 13;
pub(crate) const BEGIN: u16 = 1 << 12;
pub(crate) const END: u16 = 1 << 11;
pub(crate) const NULL: u16 = 1 << 10;
pub(crate) const EVENT: u16 = 1 << 9;

const TRUNCATED: Error = Error::Protocol("a message ends too early");

/// Cuts a byte stream into messages. It never reserves memory on the word of a length field.
#[derive(Default)]
pub(crate) struct MessageDecoder {
    /// How much of the buffer is whole frames of the unfinished message.
    scanned: usize,
}

impl Decoder for MessageDecoder {
    type Item = Message;
    type Error = Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Message>, Error> {
        while let Some(header) = buffer.get(self.scanned..).and_then(FrameHeader::read) {
            let FrameHeader { length, flags } = header;
            if length < FRAME_HEADER_BYTES {
                return Err(Error::Protocol("a frame is shorter than its header"));
            }
            // The protocol defines fragments, but members do not send them.
            if self.scanned == 0 && flags & UNFRAGMENTED != UNFRAGMENTED {
                return Err(Error::Protocol("a message is fragmented"));
            }
            if length > MAX_MESSAGE_BYTES - self.scanned {
                return Err(Error::TooLarge);
            }
            if self.scanned + length > buffer.len() {
                break;
            }
            self.scanned += length;
            if flags & FINAL != 0 {
                let bytes = buffer.split_to(std::mem::take(&mut self.scanned));
                return Message::parse(bytes.freeze()).map(Some);
            }
        }
        Ok(None)
    }
}

struct FrameHeader {
    /// Of the whole frame, with this header.
    length: usize,
    flags: u16,
}

impl FrameHeader {
    /// `None` if `bytes` ends before the header does.
    fn read(bytes: &[u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        Some(Self {
            length: u32::from_le_bytes(*length) as usize,
            flags: u16::from_le_bytes(*rest.first_chunk()?),
        })
    }
}

struct Frame<'a> {
    flags: u16,
    content: &'a [u8],
}

/// A whole response or event.
#[derive(Debug)]
pub(crate) struct Message {
    pub kind: i32,
    /// The id of the request that it answers.
    pub correlation: i64,
    pub is_event: bool,
    fixed: Bytes,
    frames: Bytes,
}

impl Message {
    fn parse(bytes: Bytes) -> Result<Self, Error> {
        let mut frames = Frames(&bytes);
        let first = frames.next()?;
        let is_event = first.flags & EVENT != 0;
        let mut fixed = Fixed(first.content);
        let kind = fixed.int()?;
        let correlation = fixed.long()?;
        // An event names a partition here, and a response counts backups.
        fixed.skip(if is_event { 4 } else { 1 })?;
        Ok(Self {
            kind,
            correlation,
            is_event,
            fixed: bytes.slice_ref(fixed.0),
            frames: bytes.slice_ref(frames.0),
        })
    }

    pub fn fixed(&self) -> Fixed<'_> {
        Fixed(&self.fixed)
    }

    pub fn frames(&self) -> Frames<'_> {
        Frames(&self.frames)
    }
}

/// Reads the fixed-size fields of one frame in turn.
pub(crate) struct Fixed<'a>(&'a [u8]);

impl Fixed<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (field, rest) = self.0.split_first_chunk().ok_or(TRUNCATED)?;
        self.0 = rest;
        Ok(*field)
    }

    pub fn skip(&mut self, bytes: usize) -> Result<(), Error> {
        self.0 = self.0.get(bytes..).ok_or(TRUNCATED)?;
        Ok(())
    }

    pub fn byte(&mut self) -> Result<u8, Error> {
        self.take().map(u8::from_le_bytes)
    }

    pub fn int(&mut self) -> Result<i32, Error> {
        self.take().map(i32::from_le_bytes)
    }

    pub fn long(&mut self) -> Result<i64, Error> {
        self.take().map(i64::from_le_bytes)
    }

    /// Ids are only compared, so the order of their bytes does not matter.
    pub fn uuid(&mut self) -> Result<u128, Error> {
        self.skip(1)?;
        self.take().map(u128::from_le_bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Reads the frames of a message in turn.
#[derive(Clone, Copy)]
pub(crate) struct Frames<'a>(&'a [u8]);

impl<'a> Frames<'a> {
    fn next(&mut self) -> Result<Frame<'a>, Error> {
        let FrameHeader { length, flags } = FrameHeader::read(self.0).ok_or(TRUNCATED)?;
        let (frame, rest) = self.0.split_at_checked(length).ok_or(TRUNCATED)?;
        self.0 = rest;
        let content = frame.get(FRAME_HEADER_BYTES..).ok_or(TRUNCATED)?;
        Ok(Frame { flags, content })
    }

    /// Passes the next frame if it has `flag`.
    fn eat(&mut self, flag: u16) -> Result<bool, Error> {
        let mut ahead = *self;
        let found = ahead.next()?.flags & flag != 0;
        if found {
            *self = ahead;
        }
        Ok(found)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Error> {
        let frame = self.next()?;
        if frame.flags & (BEGIN | END | NULL) != 0 {
            return Err(Error::Protocol("a value is missing"));
        }
        Ok(frame.content)
    }

    pub fn fixed(&mut self) -> Result<Fixed<'a>, Error> {
        self.bytes().map(Fixed)
    }

    pub fn string(&mut self) -> Result<&'a str, Error> {
        str::from_utf8(self.bytes()?).map_err(|_| Error::Protocol("a text is not UTF-8"))
    }

    pub fn nullable<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        if self.eat(NULL)? {
            Ok(None)
        } else {
            read(self).map(Some)
        }
    }

    /// Enters a list or a structure. What the caller leaves unread in it, such as a newer member's fields, is passed.
    pub fn nested(&mut self) -> Result<Self, Error> {
        if !self.eat(BEGIN)? {
            return Err(Error::Protocol("a list or structure is missing"));
        }
        let inside = *self;
        let mut depth = 1_usize;
        while depth > 0 {
            match self.next()?.flags {
                flags if flags & END != 0 => depth -= 1,
                flags if flags & BEGIN != 0 => depth += 1,
                _ => {}
            }
        }
        Ok(Self(&inside.0[..inside.0.len() - self.0.len()]))
    }

    pub fn list<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut inside = self.nested()?;
        let mut items = Vec::new();
        while !inside.eat(END)? {
            items.push(read(&mut inside)?);
        }
        Ok(items)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn frame(flags: u16, content: &[u8]) -> Vec<u8> {
        let length = (content.len() + FRAME_HEADER_BYTES) as u32;
        [&length.to_le_bytes()[..], &flags.to_le_bytes(), content].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Option<Message>, Error> {
        MessageDecoder::default().decode(&mut bytes.into())
    }

    fn header(flags: u16) -> Vec<u8> {
        frame(
            UNFRAGMENTED | flags,
            &[7, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0],
        )
    }

    #[test]
    fn messages_are_whole_however_the_stream_is_cut() {
        let stream = [
            header(0),
            frame(FINAL, b"one"),
            header(0),
            frame(FINAL, b"two"),
        ]
        .concat();
        for size in 1..=stream.len() {
            let mut decoder = MessageDecoder::default();
            let mut buffer = BytesMut::new();
            let mut texts = Vec::new();
            for piece in stream.chunks(size) {
                buffer.extend_from_slice(piece);
                while let Some(message) = decoder.decode(&mut buffer).unwrap() {
                    assert_eq!((message.kind, message.correlation), (7, 9));
                    texts.push(message.frames().string().unwrap().to_owned());
                }
            }
            assert_eq!(texts, ["one", "two"]);
        }
    }

    #[test]
    fn a_huge_frame_is_refused_on_its_header_alone() {
        assert_eq!(
            decode(&[0xff, 0xff, 0xff, 0xff, 0, 0xc0]).unwrap_err(),
            Error::TooLarge
        );
    }

    #[test]
    fn a_message_without_end_is_refused() {
        let stream = [header(0), frame(0, &[0; 1 << 20]).repeat(16)].concat();
        assert_eq!(decode(&stream).unwrap_err(), Error::TooLarge);
    }

    #[test]
    fn malformed_streams_are_refused() {
        let empty_frame = [0, 0, 0, 0, 0, 0xc0];
        let fragment = frame(1 << 15 | FINAL, &[0; 13]);
        let short_header = frame(UNFRAGMENTED | FINAL, &[0; 12]);
        for stream in [
            &empty_frame[..],
            &fragment,
            &short_header,
            b"HTTP/1.1 400 Bad Request",
        ] {
            assert!(
                matches!(decode(stream), Err(Error::Protocol(_))),
                "{stream:?}"
            );
        }
    }

    #[test]
    fn unread_fields_are_passed_at_any_depth() {
        let opening = frame(BEGIN, &[]).repeat(50_000);
        let closing = frame(END, &[]).repeat(50_000);
        let message = decode(&[header(0), opening, closing, frame(FINAL, b"next")].concat())
            .unwrap()
            .unwrap();
        let mut frames = message.frames();
        frames.nested().unwrap();
        assert_eq!(frames.string(), Ok("next"));
    }
}
