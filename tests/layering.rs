//! The modules import each other only as the table in docs/architecture.md allows.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// For each top-level module, the other modules that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// Each module's row in the table, counted from the top.
fn rows() -> BTreeMap<&'static str, usize> {
    let lines = include_str!("../docs/architecture.md").lines();
    let cells = lines.skip_while(|line| !line.starts_with("|---")).map_while(|line| line.split('|').nth(2));
    let mut rows = BTreeMap::new();
    for (row, cell) in cells.enumerate() {
        rows.extend(cell.split('`').skip(1).step_by(2).map(|module| (module, row)));
    }
    rows
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// The Rust code at or below `path`, without comment lines, as a link in a comment is not an import.
fn code(path: &Path) -> String {
    if path.is_dir() {
        children(path).map(|child| code(&child)).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let text = fs::read_to_string(path).unwrap();
        text.split_inclusive('\n').filter(|line| !line.trim_start().starts_with("//")).collect()
    } else {
        String::new()
    }
}

/// The first name of each path that starts at the crate's root: `a` in `crate::a::b`, `a` and `c` in `crate::{a::b, c}`.
fn modules_named(code: &str) -> BTreeSet<String> {
    let first_name = |path: &str| -> String {
        path.trim_start().chars().take_while(|&letter| letter.is_alphanumeric() || letter == '_').collect()
    };
    let mut names = BTreeSet::new();
    for rest in code.split("crate::").skip(1) {
        names.insert(first_name(rest));
        let mut depth = 0;
        for (index, letter) in rest.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, '{' | ',') => _ = names.insert(first_name(&rest[index + 1..])),
                _ => {}
            }
        }
    }
    names.remove("");
    names
}

fn imports() -> Imports {
    let mut imports = Imports::new();
    for path in children(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")) {
        let module = path.file_stem().unwrap().to_str().unwrap();
        if !matches!(module, "lib" | "main") {
            let mut named = modules_named(&code(&path));
            named.remove(module);
            imports.entry(module.to_owned()).or_default().extend(named);
        }
    }
    imports
}

#[test]
fn grouped_imports_are_seen() {
    let named = modules_named("use crate::{a::{x, y}, b};\nlet z = crate::c::f(d, e);");
    assert_eq!(Vec::from_iter(named), ["a", "b", "c"]);
}

#[test]
fn no_module_imports_from_a_later_row() {
    let rows = rows();
    let imports = imports();
    assert_eq!(
        Vec::from_iter(imports.keys()),
        Vec::from_iter(rows.keys()),
        "the table must list each module"
    );
    for (module, imported) in &imports {
        for other in imported {
            let allowed = rows.get(other.as_str()).is_some_and(|&row| row <= rows[module.as_str()]);
            assert!(allowed, "`{module}` may not import `{other}`");
        }
    }
}

#[test]
fn imports_form_no_cycle() {
    let mut remaining = imports();
    // Removing modules that import none of the remaining ones leaves only cycles and what imports them.
    loop {
        let before: BTreeSet<_> = remaining.keys().cloned().collect();
        remaining.retain(|_, imported| !imported.is_disjoint(&before));
        if remaining.len() == before.len() {
            break;
        }
    }
    assert!(remaining.is_empty(), "there is a cycle among {remaining:#?}");
}
