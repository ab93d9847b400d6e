//! Reads the process tree from /proc.

use std::fs;

use rustix::process::Pid;

/// The index of the parent's pid for `stat_field`.
const PARENT_FIELD: usize = 1;

/// A numeric field of a /proc/PID/stat file. Index 0 is the process's state, the first field after its name.
pub fn stat_field(stat: &[u8], index: usize) -> Option<i32> {
    // The name is in brackets and may itself contain any byte, so the fields start after the last bracket.
    let fields = &stat[stat.iter().rposition(|&byte| byte == b')')? + 1..];
    std::str::from_utf8(fields).ok()?.split_whitespace().nth(index)?.parse().ok()
}

/// Every descendant of `root`, leaving out the processes in `except` and their descendants.
pub fn descendants(root: Pid, except: &[Pid]) -> Vec<Pid> {
    let pid_and_parent = |entry: fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        Some((pid, Pid::from_raw(stat_field(&stat, PARENT_FIELD)?)?))
    };
    let processes: Vec<_> =
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(pid_and_parent).collect();
    let mut tree = vec![root];
    let mut next = 0;
    while let Some(&current) = tree.get(next) {
        let children = processes.iter().filter(|(pid, parent)| *parent == current && !except.contains(pid));
        tree.extend(children.map(|&(pid, _)| pid));
        next += 1;
    }
    tree.split_off(1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn brackets_in_a_process_name_do_not_shift_the_fields() {
        assert_eq!(super::stat_field(b"7 (a) S 9 (\xff) R 42 7 7 1025", super::PARENT_FIELD), Some(42));
    }
}
