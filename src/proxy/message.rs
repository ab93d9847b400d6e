//! Finds the arguments of a Wayland message where it lies, and encodes the proxy's own messages.
//! <https://wayland.freedesktop.org/docs/book/Protocol.html#wire-format>

use smallvec::SmallVec;
use wayland_backend::protocol::{ArgumentType, Interface, MessageDesc};

use crate::protocol::join;

const WORD_SIZE: usize = size_of::<u32>();
pub const HEADER_SIZE: usize = 2 * WORD_SIZE;

fn word_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn set_word_at(bytes: &mut [u8], offset: usize, word: u32) {
    bytes[offset..offset + WORD_SIZE].copy_from_slice(&word.to_ne_bytes());
}

/// The size that a header gives. One that is too small to be valid is left for the receiver to refuse.
pub fn message_size(header: &[u8]) -> usize {
    ((word_at(header, WORD_SIZE).unwrap_or_default() >> 16) as usize).max(HEADER_SIZE)
}

/// The object that a message is from or to.
pub fn sender(bytes: &[u8]) -> u32 {
    word_at(bytes, 0).unwrap_or_default()
}

pub fn set_sender(bytes: &mut [u8], id: u32) {
    set_word_at(bytes, 0, id);
}

/// A message that fits its signature. Arguments are read by their position in the protocol's XML.
pub struct Message<'a> {
    pub interface: &'static Interface,
    pub description: &'static MessageDesc,
    pub bytes: &'a mut [u8],
    offsets: SmallVec<[usize; 16]>,
}

impl<'a> Message<'a> {
    /// `descriptions` are the interface's requests or its events. A message that does not fit them is given back.
    pub fn parse(
        interface: &'static Interface,
        descriptions: &'static [MessageDesc],
        bytes: &'a mut [u8],
    ) -> Result<Self, &'a mut [u8]> {
        let opcode = word_at(bytes, WORD_SIZE).unwrap_or_default() as u16;
        let Some(description) = descriptions.get(usize::from(opcode)) else { return Err(bytes) };
        let mut offsets = SmallVec::new();
        let mut end = HEADER_SIZE;
        for kind in description.signature {
            offsets.push(end);
            end = end.saturating_add(match kind {
                ArgumentType::Fd => 0,
                ArgumentType::Str(_) | ArgumentType::Array => {
                    let length = word_at(bytes, end).unwrap_or_default().min(u16::MAX.into());
                    WORD_SIZE + (length as usize).next_multiple_of(WORD_SIZE)
                }
                _ => WORD_SIZE,
            });
        }
        if end > bytes.len() { Err(bytes) } else { Ok(Self { interface, description, bytes, offsets }) }
    }

    /// The names of its interface and of itself.
    pub fn name(&self) -> (&'static str, &'static str) {
        (self.interface.name, self.description.name)
    }

    pub fn sender(&self) -> u32 {
        sender(self.bytes)
    }

    /// The position and the type of each argument.
    pub fn arguments(&self) -> impl Iterator<Item = (usize, ArgumentType)> + use<> {
        self.description.signature.iter().copied().enumerate()
    }

    /// The id of the object that it creates, if any.
    pub fn new_id(&self) -> Option<u32> {
        self.arguments()
            .find(|(_, kind)| *kind == ArgumentType::NewId)
            .map(|(position, _)| self.word(position))
    }

    /// The ids of the objects that it refers to.
    pub fn objects(&self) -> impl Iterator<Item = u32> {
        let objects = self.arguments().filter(|(_, kind)| matches!(kind, ArgumentType::Object(_)));
        objects.map(|(position, _)| self.word(position))
    }

    pub fn word(&self, position: usize) -> u32 {
        word_at(self.bytes, self.offsets[position]).unwrap_or_default()
    }

    pub fn set_word(&mut self, position: usize, word: u32) {
        set_word_at(self.bytes, self.offsets[position], word);
    }

    /// A 64-bit value whose high half is at `position`.
    pub fn wide(&self, position: usize) -> u64 {
        join(self.word(position), self.word(position + 1))
    }

    pub fn array(&self, position: usize) -> &[u8] {
        &self.bytes[self.offsets[position] + WORD_SIZE..][..self.word(position) as usize]
    }

    /// A null string is empty.
    pub fn text(&self, position: usize) -> std::borrow::Cow<'_, str> {
        let bytes = self.array(position);
        String::from_utf8_lossy(bytes.strip_suffix(b"\0").unwrap_or(bytes))
    }
}

#[derive(Clone, Copy)]
pub enum Argument<'a> {
    Word(u32),
    Text(&'a str),
}

pub fn encode(sender: u32, opcode: u16, arguments: &[Argument]) -> SmallVec<[u8; 64]> {
    let mut bytes = SmallVec::from_elem(0, HEADER_SIZE);
    for argument in arguments {
        match *argument {
            Argument::Word(word) => bytes.extend_from_slice(&word.to_ne_bytes()),
            Argument::Text(text) => {
                bytes.extend_from_slice(&(text.len() as u32 + 1).to_ne_bytes());
                bytes.extend_from_slice(text.as_bytes());
                bytes.resize((bytes.len() + 1).next_multiple_of(WORD_SIZE), 0);
            }
        }
    }
    let size_and_opcode = (bytes.len() as u32) << 16 | u32::from(opcode);
    set_sender(&mut bytes, sender);
    set_word_at(&mut bytes, WORD_SIZE, size_and_opcode);
    bytes
}
