//! A batch of lines for a `OnceFile`, and the filter that drops its duplicates.

use super::runs::{Run, Runs};
use csf_core::internal::Origin;
use std::borrow::Cow;
use std::ops::Range;

/// Lines to append, each with the origin by which a duplicate is recognized.
#[derive(Debug, Default)]
pub struct Lines {
    pub(super) text: String,
    lines: Vec<Line>,
}

#[derive(Debug, Clone, Copy)]
struct Line {
    origin: Origin,
    /// Where the line ends in the text, after its line break.
    end: usize,
}

/// The lines of a batch that are still to be written.
pub(super) struct Unwritten<'a> {
    pub(super) text: Cow<'a, [u8]>,
    /// The origins of the lines in `text`.
    pub(super) runs: Runs,
}

impl Lines {
    /// Creates an empty batch with room for `bytes` of text.
    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            text: String::with_capacity(bytes),
            lines: Vec::new(),
        }
    }

    /// Adds the line that `write` appends, which must have no line break.
    pub fn push(&mut self, origin: Origin, write: impl FnOnce(&mut String)) {
        write(&mut self.text);
        self.text.push('\n');
        let end = self.text.len();
        self.lines.push(Line { origin, end });
    }

    pub(super) fn origins(&self) -> impl Iterator<Item = Origin> {
        self.lines.iter().map(|line| line.origin)
    }

    /// Leaves out the lines that are already written, and those that repeat within this batch.
    pub(super) fn unwritten(&self, is_written: impl Fn(Run) -> bool) -> Unwritten<'_> {
        let mut runs = Runs::default();
        let mut kept = Vec::<Range<usize>>::new();
        let mut keep_if_new = |run, bytes: Range<usize>| {
            if is_written(run) || runs.overlaps(run) {
                return false;
            }
            runs.insert(run);
            match kept.last_mut() {
                Some(last) if last.end == bytes.start => last.end = bytes.end,
                _ => kept.push(bytes),
            }
            true
        };
        // The second test keeps a serial that wraps around out of the run.
        let are_consecutive =
            |a: &Line, b: &Line| b.origin == a.origin.after(1) && b.origin > a.origin;
        let mut start = 0;
        for lines in self.lines.chunk_by(are_consecutive) {
            let last = lines[lines.len() - 1];
            let run = Run {
                first: lines[0].origin,
                last: last.origin.serial,
            };
            // A run is usually new as a whole. Only if it is not, is each line looked up.
            if !keep_if_new(run, start..last.end) {
                for line in lines {
                    keep_if_new(Run::single(line.origin), start..line.end);
                    start = line.end;
                }
            }
            start = last.end;
        }
        let all = self.text.as_bytes();
        let text = match kept.as_slice() {
            [only] => Cow::Borrowed(&all[only.clone()]),
            parts => parts
                .iter()
                .flat_map(|part| &all[part.clone()])
                .copied()
                .collect(),
        };
        Unwritten { text, runs }
    }
}
