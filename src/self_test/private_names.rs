//! Removes the user's and the machine's names from text, such as a path in an error or a self-built kernel's release.

use std::{env, fs};

pub struct PrivateNames {
    /// Each name and what replaces it, the longest first.
    replacements: Vec<(String, &'static str)>,
}

impl PrivateNames {
    pub fn of_this_process() -> Self {
        let uid = rustix::process::getuid().as_raw().to_string();
        let accounts = fs::read_to_string("/etc/passwd").unwrap_or_default();
        let own_accounts = accounts.lines().filter(|line| line.split(':').nth(2) == Some(&uid));
        let users = own_accounts.filter_map(|line| line.split(':').next().map(str::to_owned));
        let users = users.chain(["USER", "LOGNAME", "SUDO_USER"].into_iter().flat_map(env::var));
        Self::new(env::var("HOME").ok(), users, &rustix::system::uname().nodename().to_string_lossy())
    }

    pub fn new(home: Option<String>, users: impl IntoIterator<Item = String>, host: &str) -> Self {
        let hosts = [host, host.split('.').next().unwrap_or(host)].map(|host| (host.to_owned(), "HOST"));
        let users = users.into_iter().map(|user| (user, "USER"));
        let mut replacements: Vec<_> =
            home.map(|home| (home, "HOME")).into_iter().chain(users).chain(hosts).collect();
        replacements.retain(|(name, _)| name.chars().any(char::is_alphanumeric));
        replacements.sort_by_key(|(name, _)| std::cmp::Reverse(name.len()));
        Self { replacements }
    }

    /// Replaces each name, in any case, unless it is only a part of a longer word.
    pub fn remove_from(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for (name, replacement) in &self.replacements {
            let lower = text.to_ascii_lowercase();
            for (start, _) in lower.rmatch_indices(&name.to_ascii_lowercase()) {
                let end = start + name.len();
                let mut neighbours =
                    lower[..start].chars().next_back().into_iter().chain(lower[end..].chars().next());
                if !neighbours.any(char::is_alphanumeric) {
                    text.replace_range(start..end, replacement);
                }
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_replaced_where_they_stand_alone() {
        let names =
            PrivateNames::new(Some("/srv/people/al".into()), ["al".into(), String::new()], "Den.example.org");
        assert_eq!(
            names.remove_from(
                "all of /srv/people/al/x, /run/al and 6.1-al on den.example.org (DEN) is hidden"
            ),
            "all of HOME/x, /run/USER and 6.1-USER on HOST (HOST) is hidden"
        );
        assert_eq!(PrivateNames::new(Some("/".into()), [], "").remove_from("a / b"), "a / b");
    }
}
