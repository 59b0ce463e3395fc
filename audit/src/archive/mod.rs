//! The whole journal as one file: a backup, and the way from one kind of journal to the other.

mod export;
mod format;
mod import;

pub use self::{
    export::{Exported, export},
    format::{ArchiveError, Contents, exported_from},
    import::{Checked, Imported, import},
};
