//! Finds the ELF file that holds an address of a process, and reads what is needed to unwind through it.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use framehop::x86_64::UnwinderX86_64;
use framehop::{ExplicitModuleSectionInfo, Module, Unwinder};
use object::{Object, ObjectSection, ObjectSegment, ReadCache, ReadRef};

/// The kernel's own library, which no file holds. <https://man7.org/linux/man-pages/man7/vdso.7.html>
const VDSO: &str = "[vdso]";
const SYSTEM_FOLDERS: [&str; 4] = ["/lib", "/usr/lib", "/run/host/usr/lib", "/nix/store/"];

/// A line of a `maps` file. <https://man7.org/linux/man-pages/man5/proc_pid_maps.5.html>
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Mapping {
    pub addresses: Range<u64>,
    file_offset: u64,
    /// Tells a file from a later one of the same path.
    inode: u64,
    path: String,
}

impl Mapping {
    /// The executable mappings.
    pub fn parse_all(maps: &str) -> Vec<Self> {
        maps.lines().filter_map(Self::parse).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let mut fields = line.splitn(6, ' ');
        let (start, end) = fields.next()?.split_once('-')?;
        fields.next().filter(|permissions| permissions.contains('x'))?;
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            file_offset: hex(fields.next()?)?,
            inode: fields.nth(1)?.parse().ok()?,
            path: fields.next().unwrap_or_default().trim_start().to_owned(),
        })
    }

    /// Whether it is a library of the system's, or flipscope's layer, and so not the app's own code.
    pub fn is_system_library(&self) -> bool {
        let name = self.name();
        let is_in_system_folder = SYSTEM_FOLDERS.iter().any(|folder| self.path.starts_with(folder));
        self.path == VDSO || (name.contains(".so") && (is_in_system_folder || name.contains("flipscope")))
    }

    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().filter(|name| !name.is_empty()).unwrap_or("[generated code]")
    }

    pub fn offset_in_file(&self, address: u64) -> u64 {
        address.wrapping_sub(self.addresses.start).wrapping_add(self.file_offset)
    }

    /// A process in a container sees other files. The plain path is preferred, as it outlives the process.
    fn locate(&self, pid: u32) -> Option<PathBuf> {
        let identity = |path: &Path| {
            fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|file| (file.dev(), file.ino()))
        };
        let plain = PathBuf::from(Some(&self.path).filter(|path| path.starts_with('/'))?);
        let in_process = PathBuf::from(format!("/proc/{pid}/root{}", self.path));
        match identity(&in_process) {
            found @ Some(_) if found != identity(&plain) => Some(in_process),
            _ => identity(&plain).map(|_| plain),
        }
    }
}

pub struct ObjectFile {
    /// Absent if the mapping has no file that can be read.
    pub path: Option<PathBuf>,
    /// Without unwind tables, it follows frame pointers.
    pub unwinder: UnwinderX86_64<Vec<u8>>,
}

impl ObjectFile {
    pub fn load(pid: u32, mapping: &Mapping) -> Self {
        let path = mapping.locate(pid);
        let module = match &path {
            Some(path) => File::open(path).ok().and_then(|file| read_module(&ReadCache::new(file), mapping)),
            None if mapping.path == VDSO => own_vdso().and_then(|bytes| read_module(&bytes[..], mapping)),
            None => None,
        };
        let mut unwinder = UnwinderX86_64::new();
        module.into_iter().for_each(|module| unwinder.add_module(module));
        Self { path, unwinder }
    }
}

/// It is the same in every 64-bit process.
fn own_vdso() -> Option<Vec<u8>> {
    let maps = fs::read_to_string("/proc/self/maps").ok()?;
    let Range { start, end } = Mapping::parse_all(&maps).into_iter().find(|own| own.path == VDSO)?.addresses;
    let mut bytes = vec![0; (end - start) as usize];
    File::open("/proc/self/mem").ok()?.read_exact_at(&mut bytes, start).ok()?;
    Some(bytes)
}

fn read_module<'a>(data: impl ReadRef<'a>, mapping: &Mapping) -> Option<Module<Vec<u8>>> {
    let file = object::File::parse(data).ok()?;
    // Segments can share a page of the file, so it is not enough that one overlaps the mapping.
    let segment = file.segments().find(|segment| {
        let (offset, size) = segment.file_range();
        let mapped = mapping.file_offset..mapping.offset_in_file(mapping.addresses.end);
        segment.permissions().executable()
            && offset < mapped.end
            && offset.saturating_add(size) > mapped.start
    })?;
    let address_of_file = mapping.addresses.start.wrapping_sub(mapping.file_offset);
    let load_bias = address_of_file.wrapping_add(segment.file_range().0).wrapping_sub(segment.address());
    let range = |name| {
        file.section_by_name(name)
            .map(|section| section.address()..section.address().saturating_add(section.size()))
    };
    let bytes = |name| Some(file.section_by_name(name)?.data().ok()?.to_vec());
    let sections = ExplicitModuleSectionInfo {
        text_svma: range(".text"),
        got_svma: range(".got"),
        eh_frame_svma: range(".eh_frame"),
        eh_frame: bytes(".eh_frame"),
        eh_frame_hdr_svma: range(".eh_frame_hdr"),
        eh_frame_hdr: bytes(".eh_frame_hdr"),
        ..Default::default()
    };
    Some(Module::new(mapping.name().to_owned(), mapping.addresses.clone(), load_bias, sections))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_executable_mappings_are_kept_and_the_apps_own_are_no_system_libraries() {
        let maps = "1000-2000 r--p 00000000 fe:00 7      /opt/My Game/game\n\
                    2000-3000 r-xp 00001000 fe:00 7      /opt/My Game/game\n\
                    3000-4000 r-xp 00000000 fe:00 8      /opt/My Game/libengine.so\n\
                    4000-5000 r-xp 00026000 fe:00 9      /usr/lib/x86_64-linux-gnu/libc.so.6\n\
                    5000-6000 rwxp 00000000 00:00 0 \n";
        let mappings = Mapping::parse_all(maps);
        let found: Vec<_> =
            mappings.iter().map(|mapping| (mapping.name(), mapping.is_system_library())).collect();
        assert_eq!(
            found,
            [("game", false), ("libengine.so", false), ("libc.so.6", true), ("[generated code]", false)]
        );
        assert_eq!(mappings[0].offset_in_file(0x2010), 0x1010);
    }
}
