//! Gives a late frame the stacks that were sampled while it was overdue, which may come before or after it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::format;
use crate::analysis::Explanation;
use crate::record::Stack;
use crate::timing::Span;

/// More than the sampler takes in one long freeze.
const MAX_RECENT: usize = 256;
const MAX_PER_FRAME: usize = 128;
const MAX_FUNCTIONS: usize = 128;
const MAX_NAME_CHARS: usize = 200;
/// The first stack of a stall stands for this much time, and each later one for the time since the one before.
const FIRST_WEIGHT: Span = Span::from_millis(4);
/// How many of the app's functions a line of text names.
const FUNCTIONS_IN_BRIEF: usize = 4;
/// How the names of the functions that call `main`, or a thread's first function, begin.
const C_RUNTIME_PREFIXES: [&str; 3] = ["libc.so", "__libc_start", "start_thread"];

#[derive(Default)]
pub struct RecentStacks(VecDeque<Arc<Stack>>);

impl RecentStacks {
    pub fn push(&mut self, stack: &Stack) -> Arc<Stack> {
        let functions = stack.functions.iter().take(MAX_FUNCTIONS);
        let functions = functions.map(|name| format::shorten(name, MAX_NAME_CHARS)).collect();
        let stack = Arc::new(Stack { functions, error: None, ..*stack });
        if self.0.len() == MAX_RECENT {
            self.0.pop_front();
        }
        self.0.push_back(stack.clone());
        stack
    }

    pub fn of(&self, explanation: Option<Explanation>) -> FrameStacks {
        let mut stacks = FrameStacks { explanation, stacks: Vec::new() };
        self.0.iter().for_each(|stack| stacks.offer(stack));
        stacks
    }
}

/// The stacks of the thread that held up one frame.
#[derive(Clone, Default)]
pub struct FrameStacks {
    explanation: Option<Explanation>,
    stacks: Vec<Arc<Stack>>,
}

/// The calls that a thread was in for most of a stall.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CallPath {
    /// From the innermost.
    pub functions: Vec<String>,
    /// How many of the first are in the system's libraries.
    in_libraries: usize,
}

impl FrameStacks {
    pub fn offer(&mut self, stack: &Arc<Stack>) {
        let belongs = self.explanation.is_some_and(|stall| {
            stall.pid == Some(stack.pid)
                && stall.thread.is_none_or(|thread| thread == stack.thread)
                && (stall.since..=stall.until).contains(&stack.time)
        });
        if belongs && !stack.functions.is_empty() && self.stacks.len() < MAX_PER_FRAME {
            self.stacks.push(stack.clone());
        }
    }

    /// Goes inwards from the outermost function for as long as one callee has half of the time. Where the stacks
    /// differ even at the outside, as when they were cut short, it follows the commonest.
    pub fn common_path(&self) -> Option<CallPath> {
        let times = self.stacks.iter().map(|stack| stack.time);
        let weights = [FIRST_WEIGHT]
            .into_iter()
            .chain(times.clone().zip(times.skip(1)).map(|(last, time)| time - last));
        let mut remaining: Vec<(&Stack, Span)> =
            self.stacks.iter().map(|stack| &**stack).zip(weights).collect();
        let mut total = None;
        let mut depth = 0;
        loop {
            let at_depth = |stack: &'_ Stack| stack.functions.len().checked_sub(depth + 1);
            let name_of =
                |&(stack, _): &(&'_ Stack, Span)| at_depth(stack).map(|index| stack.functions[index].clone());
            let time_in = |name: &String| {
                let inside = remaining
                    .iter()
                    .filter(|(stack, _)| at_depth(stack).is_some_and(|at| stack.functions[at] == *name));
                inside.fold(Span::ZERO, |sum, &(_, weight)| sum + weight)
            };
            let callee = remaining.iter().filter_map(name_of).map(|name| (time_in(&name), name)).max();
            let Some((_, name)) = callee.filter(|&(time, _)| time * 2 >= *total.get_or_insert(time)) else {
                break;
            };
            remaining.retain(|entry| name_of(entry).as_ref() == Some(&name));
            depth += 1;
        }
        let (stack, _) = remaining.first()?;
        let skipped = stack.functions.len() - depth;
        let in_libraries = (stack.in_libraries as usize).saturating_sub(skipped);
        Some(CallPath { functions: stack.functions[skipped..].to_vec(), in_libraries })
    }
}

fn has_name(function: &str) -> bool {
    !function.contains("+0x")
}

impl CallPath {
    /// The app's own innermost functions, such as `compress < save_game < main`. Where those say little, a function of
    /// the libraries comes first.
    pub fn in_brief(&self) -> String {
        let (libraries, outer) = self.functions.split_at(self.in_libraries.min(self.functions.len()));
        let is_c_runtime = |name: &str| C_RUNTIME_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        let own = outer.iter().map(String::as_str).take_while(|name| !is_c_runtime(name));
        let mut names: Vec<_> = own.take(FUNCTIONS_IN_BRIEF).collect();
        let mut named = libraries.iter().enumerate().filter(|(_, name)| has_name(name) && *name != "syscall");
        let in_library = match names[..] {
            // All that the app did was enter a toolkit's main loop.
            [] | [_] => named.next(),
            [first, ..] => named.next_back().filter(|_| !has_name(first)),
        };
        // One offset is enough to look up.
        while matches!(names[..], [.., inner, outer] if !has_name(inner) && !has_name(outer)) {
            names.pop();
        }
        if let Some((position, name)) = in_library {
            let left_out = (position + 1 < libraries.len() && !names.is_empty()).then_some("...");
            names.splice(..0, [name.as_str()].into_iter().chain(left_out));
        } else if names.is_empty() {
            names.push(&self.functions[0]);
        }
        let names: Vec<_> = names.into_iter().map(|name| format::shorten(name, 60)).collect();
        format::escape_control(&names.join(" < "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_brief_form_names_what_a_developer_can_look_up() {
        let runtime = "libc.so.6+0x2 __libc_start_main _start";
        let cases = [
            ("memcpy", "pack save tick run main", "pack < save < tick < run"),
            ("clock_nanosleep nanosleep", "game+0x1 game+0x2 game+0x3", "nanosleep < game+0x1"),
            ("", "game+0x1 game+0x2 tick main", "game+0x1 < game+0x2 < tick < main"),
            ("syscall libgtk+0x1 render emit run_loop", "main", "render < ... < main"),
            ("libgtk+0x1 render emit run_loop", "editor+0x1", "render < ... < editor+0x1"),
            ("libgtk+0x1", "", "libgtk+0x1"),
        ];
        for (libraries, own, expected) in cases {
            let functions = [libraries, own, runtime].join(" ");
            let path = CallPath {
                functions: functions.split_whitespace().map(str::to_owned).collect(),
                in_libraries: libraries.split_whitespace().count(),
            };
            assert_eq!(path.in_brief(), expected);
        }
    }
}
