//! Unwinds a copy of a stack by the programs' own unwind tables, and names its functions.

use std::collections::HashMap;

use blazesym::symbolize::source::{Elf, Source};
use blazesym::symbolize::{Input, Symbolizer};
use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64};
use framehop::{FrameAddress, Unwinder};

use super::capture::{Registers, StackCopy};
use super::object_file::{Mapping, ObjectFile};
use crate::report::format::shorten;

const MAX_FRAMES: usize = 96;
/// The names of C++ templates can run to kilobytes.
const MAX_NAME_CHARS: usize = 200;
/// Beyond this many files, all are forgotten and read again when needed.
const MAX_FILES: usize = 256;

#[derive(Default)]
pub struct StackNamer {
    files: HashMap<Mapping, ObjectFile>,
    unwind_cache: CacheX86_64,
    symbolizer: Symbolizer,
}

impl StackNamer {
    /// The functions from the innermost, and how many of the first are in the system's libraries.
    pub fn functions(&mut self, pid: u32, copy: &StackCopy) -> (Vec<String>, u32) {
        if self.files.len() > MAX_FILES {
            *self = Self::default();
        }
        let mappings = Mapping::parse_all(&copy.maps);
        let Registers { instruction_pointer, stack_pointer, frame_pointer } = copy.registers;
        let mut registers = UnwindRegsX86_64::new(instruction_pointer, stack_pointer, frame_pointer);
        let mut read_stack = |address: u64| {
            let rest = copy.bytes.get(address.wrapping_sub(stack_pointer) as usize..);
            rest.and_then(<[u8]>::first_chunk).map(|&bytes| u64::from_ne_bytes(bytes)).ok_or(())
        };
        let mut functions = Vec::new();
        let mut in_libraries = 0;
        let mut frame = FrameAddress::from_instruction_pointer(instruction_pointer);
        for _ in 0..MAX_FRAMES {
            let address = frame.address_for_lookup();
            let Some(mapping) = mappings.iter().find(|mapping| mapping.addresses.contains(&address)) else {
                break;
            };
            let file = self.files.entry(mapping.clone()).or_insert_with(|| ObjectFile::load(pid, mapping));
            let is_still_in_libraries = in_libraries == functions.len() && mapping.is_system_library();
            functions.extend(names_at(&self.symbolizer, file, mapping, address));
            if is_still_in_libraries {
                in_libraries = functions.len();
            }
            let caller =
                file.unwinder.unwind_frame(frame, &mut registers, &mut self.unwind_cache, &mut read_stack);
            let Some(caller) = caller.ok().flatten().and_then(FrameAddress::from_return_address) else {
                break;
            };
            frame = caller;
        }
        (functions, in_libraries as u32)
    }
}

/// The functions that were inlined at `address`, the innermost first, and then the one that holds them.
fn names_at(symbolizer: &Symbolizer, file: &ObjectFile, mapping: &Mapping, address: u64) -> Vec<String> {
    let offset = mapping.offset_in_file(address);
    let symbol = file.path.as_ref().and_then(|path| {
        symbolizer.symbolize_single(&Source::Elf(Elf::new(path)), Input::FileOffset(offset)).ok()?.into_sym()
    });
    let Some(symbol) = symbol else { return vec![format!("{}+{offset:#x}", mapping.name())] };
    let inlined = symbol.inlined.iter().rev().map(|function| &function.name);
    inlined.chain([&symbol.name]).map(|name| shorten(name, MAX_NAME_CHARS)).collect()
}
