//! Tests `report --open`, and pastes the commands that flipscope suggests into a shell.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Output};

use tempfile::TempDir;

use super::{run, support, text};

const FIXTURE: &str = include_str!("../fixtures/version-1.jsonl");

/// A folder whose `bin` has `program` in place of xdg-open.
fn folder_with_opener(program: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("bin")).unwrap();
    symlink(program, folder.path().join("bin/xdg-open")).unwrap();
    folder
}

pub fn paste(folder: &Path, command: &str) -> Output {
    let path = format!("{}/bin:{}", folder.display(), std::env::var("PATH").unwrap());
    support::isolate(&mut Command::new("bash"), folder)
        .env("PATH", path)
        .args(["-c", command])
        .output()
        .unwrap()
}

/// The rest of the summary's line that has `label`.
pub fn hint<'a>(output: &'a str, label: &str) -> &'a str {
    let line = output.lines().find_map(|line| line.trim_start().strip_prefix(label));
    line.unwrap_or_else(|| panic!("no {label} in {output}")).trim()
}

fn open(folder: &TempDir, arguments: &str) -> Output {
    paste(folder.path(), &format!("'{}' report --open {arguments}", support::flipscope_path().display()))
}

#[test]
fn the_hint_after_a_session_opens_its_page() {
    let folder = folder_with_opener("/bin/echo");
    let session =
        run(folder.path(), &["run", "--backend", "headless", "--output=-it's $x.jsonl.zst", "--", "true"]);
    let opened = paste(folder.path(), hint(&text(&session.stderr), "Timeline"));
    assert!(opened.status.success(), "{opened:?}");
    let page = folder.path().canonicalize().unwrap().join("-it's $x.html");
    assert_eq!(Path::new(text(&opened.stdout).trim_end()), page);
    assert!(fs::read_to_string(page).unwrap().starts_with("<!doctype html>"));
}

#[test]
fn open_replaces_only_a_page_of_its_own_unless_the_page_is_named() {
    let folder = folder_with_opener("/bin/true");
    let page = folder.path().join("a.html");
    fs::write(folder.path().join("a.jsonl"), FIXTURE).unwrap();
    fs::write(&page, "precious").unwrap();
    for arguments in ["a.jsonl", "- < a.jsonl"] {
        let refused = open(&folder, arguments);
        assert!(refused.status.code() == Some(2) && text(&refused.stderr).contains("with -o"), "{refused:?}");
    }
    assert_eq!(fs::read_to_string(&page).unwrap(), "precious");
    for arguments in ["- -o a.html < a.jsonl", "a.jsonl"] {
        assert!(open(&folder, arguments).status.success(), "{arguments}");
    }
}

#[test]
fn a_page_that_cannot_be_opened_is_kept_and_named() {
    let folder = folder_with_opener("/bin/false");
    fs::write(folder.path().join("a.jsonl"), FIXTURE).unwrap();
    let failed = open(&folder, "a.jsonl");
    assert!(
        failed.status.code() == Some(2) && text(&failed.stderr).contains("/a.html in a browser"),
        "{failed:?}"
    );
    assert!(folder.path().join("a.html").exists());
}

#[test]
fn the_hint_for_a_file_with_old_mac_line_ends_repairs_it() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("a b"), FIXTURE.replace('\n', "\r")).unwrap();
    let error = text(&run(folder.path(), &["report", "a b"]).stderr);
    assert!(paste(folder.path(), error.split('`').nth(1).unwrap()).status.success(), "{error}");
    assert_eq!(fs::read_to_string(folder.path().join("fixed.jsonl")).unwrap(), FIXTURE);
}
