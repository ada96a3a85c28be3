//! The columns that allow only a fixed set of values. `Display` writes a value as the tables do.

pub(crate) trait Choice: Copy + 'static {
    /// Every value, with its text in the tables.
    const ALL: &'static [(Self, &'static str)];
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $spelling:literal),* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $(#[doc = concat!("`", $spelling, "`")] $variant),*
        }

        impl Choice for $name {
            const ALL: &'static [(Self, &'static str)] = &[$((Self::$variant, $spelling)),*];
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $spelling),* })
            }
        }
    };
}

choice! {
    /// The protocol. An empty cell means FTP.
    FtpType { Ftp = "FTP", Sftp = "SFTP" }
}

choice! {
    /// How a file's bytes are transferred. An empty cell means BINARY.
    FileMode { Ascii = "ASCII", Binary = "BINARY", Ebcdic = "EBCDIC" }
}

choice! {
    /// How an FTP server lists a directory.
    ListingStyle { Unix = "UNIX", Nt = "NT 4.0", MvsSequential = "MVS Sequential" }
}

choice! {
    /// What is done with a file after its transfer. An empty cell means NONE.
    PostAction { None = "NONE", Rename = "RENAME" }
}
