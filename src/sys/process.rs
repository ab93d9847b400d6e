//! What /proc says of processes.

use std::fs;

use rustix::process::Pid;

const PARENT_FIELD: usize = 1;

/// A number from a `stat` file, counting from the state, which follows the name.
pub fn stat_field(stat: &[u8], index: usize) -> Option<i32> {
    // The name may hold anything, brackets too.
    let fields = &stat[stat.iter().rposition(|&byte| byte == b')')? + 1..];
    std::str::from_utf8(fields).ok()?.split_whitespace().nth(index)?.parse().ok()
}

/// All that descend from `root`, other than through `except`.
pub fn descendants(root: Pid, except: &[Pid]) -> Vec<Pid> {
    let with_parent = |entry: fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        Some((pid, Pid::from_raw(stat_field(&fs::read(entry.path().join("stat")).ok()?, PARENT_FIELD)?)?))
    };
    let processes: Vec<_> =
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent).collect();
    let (mut family, mut next) = (vec![root], 0);
    while let Some(&parent) = family.get(next) {
        family.extend(
            processes.iter().filter(|(pid, of)| *of == parent && !except.contains(pid)).map(|&(pid, _)| pid),
        );
        next += 1;
    }
    family.split_off(1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_pass_for_a_field() {
        assert_eq!(super::stat_field(b"7 (a) S 9 (\xff) R 42 7 7 1025", super::PARENT_FIELD), Some(42));
    }
}
