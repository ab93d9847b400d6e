//! Parses the commonest lines of a recording, in under half of serde_json's time.
//!
//! It takes only what this crate writes for them: one object without spaces, whose values are whole numbers, booleans
//! and strings without escapes. Anything else is left to serde_json, which also words the errors.

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, Visitor};

/// The most digits that cannot overflow an `i64`.
const MAX_DIGITS: usize = 18;

pub fn parse<'a, T: Deserialize<'a>>(line: &'a str) -> Option<T> {
    let mut parser = Parser { line, position: 0 };
    let value = T::deserialize(de::value::MapAccessDeserializer::new(&mut parser)).ok()?;
    (parser.position == line.len()).then_some(value)
}

#[derive(Debug, thiserror::Error)]
#[error("not a flat object")]
struct NotFlat;

impl de::Error for NotFlat {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

struct Parser<'a> {
    line: &'a str,
    position: usize,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.line.as_bytes()[self.position..]
    }

    /// Skips `text` if it comes next, and says whether it did.
    #[inline]
    fn skip(&mut self, text: &str) -> bool {
        let is_next = self.rest().starts_with(text.as_bytes());
        self.position += if is_next { text.len() } else { 0 };
        is_next
    }

    #[inline]
    fn expect(&mut self, text: &str) -> Result<(), NotFlat> {
        if self.skip(text) { Ok(()) } else { Err(NotFlat) }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<&'a str, NotFlat> {
        self.expect("\"")?;
        // Keys and the names of variants are in snake case, and the quote and the backslash sort before its letters.
        let length = count_until_below(self.rest(), b'_');
        let text = self.line.get(self.position..self.position + length).ok_or(NotFlat)?;
        self.position += length;
        self.expect("\"").map(|()| text)
    }

    #[inline(always)]
    fn number(&mut self) -> Result<u64, NotFlat> {
        let rest = self.rest();
        let (mut value, mut length) = (0u64, 0);
        if let Some(first_eight) = rest.first_chunk().copied().and_then(eight_digits) {
            (value, length) = (first_eight, 8);
        }
        while let Some(digit) =
            rest.get(length).map(|byte| byte.wrapping_sub(b'0')).filter(|&digit| digit < 10)
        {
            value = value.wrapping_mul(10).wrapping_add(digit.into());
            length += 1;
        }
        self.position += length;
        let is_valid = length == 1 || ((2..=MAX_DIGITS).contains(&length) && rest[0] != b'0');
        if is_valid { Ok(value) } else { Err(NotFlat) }
    }
}

/// `byte` in each of a word's eight places.
const fn repeated(byte: u8) -> u64 {
    u64::from_ne_bytes([byte; 8])
}

/// How many bytes come before the first that is below `limit`, which is at most 128. It looks at eight at a time.
#[inline(always)]
fn count_until_below(bytes: &[u8], limit: u8) -> usize {
    let (words, tail) = bytes.as_chunks();
    for (index, &word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(word);
        // Subtracting sets the top bit of a byte that is below the limit.
        let is_below = word.wrapping_sub(repeated(limit)) & !word & repeated(0x80);
        if is_below != 0 {
            return index * 8 + is_below.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|&&byte| byte >= limit).count()
}

/// The number that these bytes spell, if all are digits.
#[inline(always)]
fn eight_digits(bytes: [u8; 8]) -> Option<u64> {
    let digits = u64::from_le_bytes(bytes) ^ repeated(b'0');
    // Adding sets the top bit of a byte that is over 9.
    let has_other = (digits | digits.wrapping_add(repeated(0x80 - 10))) & repeated(0x80) != 0;
    (!has_other).then(|| {
        let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
        (fours & 0xffff) * 10_000 + (fours >> 32)
    })
}

impl<'a> MapAccess<'a> for Parser<'a> {
    type Error = NotFlat;

    #[inline]
    fn next_key_seed<K: DeserializeSeed<'a>>(&mut self, seed: K) -> Result<Option<K::Value>, NotFlat> {
        if self.position > 0 && self.skip("}") {
            return Ok(None);
        }
        self.expect(if self.position == 0 { "{" } else { "," })?;
        seed.deserialize(BorrowedStrDeserializer::new(self.string()?)).map(Some)
    }

    #[inline]
    fn next_value_seed<V: DeserializeSeed<'a>>(&mut self, seed: V) -> Result<V::Value, NotFlat> {
        self.expect(":")?;
        seed.deserialize(self)
    }
}

/// Reads one value.
impl<'a> Deserializer<'a> for &mut Parser<'a> {
    type Error = NotFlat;

    #[inline]
    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, NotFlat> {
        match self.rest().first() {
            Some(b'0'..=b'9') => visitor.visit_u64(self.number()?),
            Some(b'"') => visitor.visit_borrowed_str(self.string()?),
            _ if self.skip("true") => visitor.visit_bool(true),
            _ if self.skip("false") => visitor.visit_bool(false),
            _ => Err(NotFlat),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, NotFlat> {
        visitor.visit_some(self)
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Result<V::Value, NotFlat> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'a>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, NotFlat> {
        visitor.visit_enum(BorrowedStrDeserializer::new(self.string()?))
    }

    serde::forward_to_deserialize_any! {
        <W: Visitor<'a>>
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct seq tuple
        tuple_struct map struct identifier ignored_any
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use super::*;
    use crate::record::{FRAME_PREFIX, Frame};

    fn frame_lines() -> Vec<&'static str> {
        let fixture = include_str!("../../tests/fixtures/26d7012/live.jsonl");
        fixture.lines().filter(|line| line.starts_with(FRAME_PREFIX)).collect()
    }

    #[test]
    fn it_takes_the_frames_of_a_live_recording() {
        assert!(frame_lines().len() > 10);
        for line in frame_lines() {
            assert_eq!(parse(line), Some(serde_json::from_str::<Frame>(line).unwrap()));
        }
    }

    #[test]
    fn whatever_it_takes_serde_json_reads_alike() {
        let pieces = [
            "0", "7", "999999", "-", ".", "e", "\"", "\\", ",", ":", "{", "}", " ", "\n", "é", "x", "true",
            "null", "",
        ];
        let (lines, mut random) = (frame_lines(), fastrand::Rng::with_seed(19));
        let mut outcomes = [0; 2];
        for _ in 0..30_000 {
            let mut line = lines[random.usize(..lines.len())].to_owned();
            let start = random.usize(..=line.len());
            let end = line.len().min(start + random.usize(..3));
            line.replace_range(start..end, pieces[random.usize(..pieces.len())]);
            let frame = parse::<Frame>(&line);
            assert!(frame.is_none() || frame == serde_json::from_str(&line).ok(), "{line}");
            outcomes[usize::from(frame.is_some())] += 1;
        }
        assert!(outcomes.iter().all(|&count| count > 1_000), "{outcomes:?}");
    }
}
