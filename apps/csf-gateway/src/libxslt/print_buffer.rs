//! Captures the messages that the libraries print.

use super::OUT_OF_MEMORY;
use super::libraries::Pointer;
use super::session::VIRTUAL_FOLDER;

const CAPACITY_BYTES: usize = 4096;
const MAX_LINES: usize = 8;

/// A C stream that writes to memory.
///
/// libxslt reports errors to a variadic function, which Rust cannot define. `fprintf` is such a
/// function, so libxslt is given that and this stream.
pub(super) struct PrintBuffer {
    stream: *mut libc::FILE,
}

// SAFETY: a C stream does its own locking.
unsafe impl Send for PrintBuffer {}

impl PrintBuffer {
    pub(super) fn new() -> Result<Self, String> {
        // SAFETY: given a null pointer, the stream allocates its own memory. It discards output
        // that does not fit.
        let stream =
            unsafe { libc::fmemopen(std::ptr::null_mut(), CAPACITY_BYTES, c"w+".as_ptr()) };
        if stream.is_null() {
            return Err(OUT_OF_MEMORY.into());
        }
        Ok(Self { stream })
    }

    pub(super) fn stream(&self) -> Pointer {
        self.stream.cast()
    }

    /// Empties the buffer, and returns what was printed into it as one line.
    pub(super) fn take(&mut self) -> String {
        let mut bytes = [0; CAPACITY_BYTES];
        // SAFETY: the stream is open, and no more is read than `bytes` holds.
        let length = unsafe {
            libc::fflush(self.stream);
            let written = libc::ftell(self.stream).clamp(0, CAPACITY_BYTES as _) as usize;
            libc::rewind(self.stream);
            let length = libc::fread(bytes.as_mut_ptr().cast(), 1, written, self.stream);
            libc::rewind(self.stream);
            length
        };
        let text = String::from_utf8_lossy(&bytes[..length]).replace(VIRTUAL_FOLDER, "");
        let lines: Vec<_> = text
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            // This line starts libxslt's dump of its stacks of templates and variables.
            .take_while(|line| *line != "Templates:")
            .take(MAX_LINES)
            .collect();
        lines.join("; ")
    }
}

impl Drop for PrintBuffer {
    fn drop(&mut self) {
        // SAFETY: the stream is open, and nothing that was given its pointer still uses it.
        unsafe { libc::fclose(self.stream) };
    }
}
