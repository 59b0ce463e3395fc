//! Whom `revoke` and `release` name: by flags, or in a file.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use rescind_ingest::orders::file::{
    self, Condition, Decoding, Item, Pick, RowError, Selection, Subject,
};
use rescind_schemas::{Kind, MessageId, is_jwt, token_fingerprint};

use crate::{
    commands::{output::safe, usage::UsageError},
    text,
};

const MAX_FILE: u64 = 64 << 20;
/// How `.xlsx` and `.ods` files start, and how `.xls` files do.
const WORKBOOK_MAGIC: [&[u8]; 2] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"];

#[derive(clap::Args)]
#[group(skip)]
#[command(group(clap::ArgGroup::new("what").required(true)))]
pub struct Targets {
    /// A user, as their tokens name them. Repeat it, or any flag of its sort, for several
    #[arg(long, value_name = "ID", group = "what")]
    user: Vec<String>,
    /// A user, by address
    #[arg(long, value_name = "ADDRESS", group = "what")]
    email: Vec<String>,
    /// A user, by phone number
    #[arg(long, value_name = "NUMBER", group = "what")]
    phone: Vec<String>,
    /// A token's id, or a whole JWT, of which only the id is kept; `-` is standard input
    #[arg(long, value_name = "ID|JWT", group = "what")]
    token: Vec<String>,
    /// A whole token that is no JWT, of which only a hash leaves this machine; `-` is standard input
    #[arg(long, value_name = "TOKEN", group = "what")]
    opaque_token: Vec<String>,
    /// One login
    #[arg(long, value_name = "ID", group = "what")]
    session: Vec<String>,
    /// The tokens of one refresh token
    #[arg(long, value_name = "ID", group = "what")]
    grant: Vec<String>,
    /// The tokens that name a device
    #[arg(long, value_name = "ID", group = "what")]
    device: Vec<String>,
    /// The tokens of an OAuth client
    #[arg(long, value_name = "ID", group = "what")]
    application: Vec<String>,
    /// The tokens that name a group
    #[arg(long, value_name = "ID", group = "what")]
    group: Vec<String>,
    /// The tokens that name a tenant
    #[arg(long, value_name = "ID", group = "what")]
    tenant: Vec<String>,
    /// Every token of --issuer
    #[arg(long, group = "what", requires = "issuer")]
    all: bool,
    /// A CSV file with the columns `kind` and `id`, or one such as `user`; `-` is standard input
    #[arg(long, group = "what")]
    file: Option<PathBuf>,
    /// Take the ids from this column of the file, such as "email=Work Email"
    #[arg(long, value_name = "KIND=HEADING")]
    column: Vec<Pick>,
    /// Take only these rows of the file, such as Status=Terminated; repeat a heading for any of several values
    #[arg(long = "where", value_name = "HEADING=VALUE")]
    conditions: Vec<Condition>,
    /// Only at this issuer [default: all that the client speaks for]
    #[arg(long, value_name = "NAME")]
    pub issuer: Option<String>,
}

/// One target or what is wrong with it, and its line if a file has it.
pub struct Named {
    pub line: Option<usize>,
    pub item: Result<Item, RowError>,
}

impl Targets {
    /// Prints what it skips of a file.
    pub fn read(&self, undos: &[MessageId]) -> anyhow::Result<Vec<Named>> {
        if let Some(path) = &self.file {
            return self
                .read_file(path)
                .with_context(|| path.display().to_string());
        }
        if !self.column.is_empty() || !self.conditions.is_empty() {
            bail!(UsageError::SelectionWithoutFile);
        }
        let flags = [
            (Kind::User, &self.user),
            (Kind::Email, &self.email),
            (Kind::Phone, &self.phone),
            (Kind::Token, &self.token),
            (Kind::Session, &self.session),
            (Kind::Grant, &self.grant),
            (Kind::Device, &self.device),
            (Kind::Application, &self.application),
            (Kind::Group, &self.group),
            (Kind::Tenant, &self.tenant),
        ];
        let mut subjects: Vec<Subject> = undos.iter().copied().map(Subject::Message).collect();
        if self.all {
            subjects.push(Subject::Identifier {
                kind: Kind::Issuer,
                id: String::new(),
            });
        }
        for (kind, values) in flags {
            for value in values {
                subjects.push(Subject::Identifier {
                    kind,
                    id: given(value, kind)?,
                });
            }
        }
        for token in &self.opaque_token {
            let id = opaque_id(&given(token, Kind::Token)?)?;
            subjects.push(Subject::Identifier {
                kind: Kind::Token,
                id,
            });
        }
        let named = |subject| Named {
            line: None,
            item: Ok(Item {
                subject,
                issuer: None,
                reason: None,
            }),
        };
        Ok(subjects.into_iter().map(named).collect())
    }

    fn read_file(&self, path: &Path) -> anyhow::Result<Vec<Named>> {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut bytes = Vec::new();
        source.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= MAX_FILE,
            "it is larger than 64 MiB; split it"
        );
        ensure!(
            !WORKBOOK_MAGIC.iter().any(|magic| bytes.starts_with(magic)),
            "it is a workbook or an archive; save the sheet as CSV UTF-8"
        );
        let decoding = if text::is_in_a_code_page(&bytes) {
            Decoding::Guessed
        } else {
            Decoding::Certain
        };
        let selection = Selection {
            columns: self.column.clone(),
            conditions: self.conditions.clone(),
        };
        let listing = file::read(&text::decode(&bytes), decoding, &selection)
            .map_err(|error| anyhow!("{}", safe(&error.to_string())))?;
        for note in &listing.notes {
            eprintln!("note: {}", safe(note));
        }
        for warning in &listing.warnings {
            eprintln!("warning: {}", safe(warning));
        }
        let rows = listing.rows.into_iter();
        Ok(rows
            .map(|row| Named {
                line: Some(row.line),
                item: row.item,
            })
            .collect())
    }
}

/// A flag's value, or for `-` the one line of standard input.
fn given(value: &str, kind: Kind) -> anyhow::Result<String> {
    if value != "-" {
        return Ok(value.into());
    }
    let input = text::read_stdin()?;
    ensure!(
        input.trim().lines().count() == 1,
        "standard input must have one {kind}; --file takes many ids"
    );
    Ok(input.trim().into())
}

/// The id by which the gate knows every opaque token. It may be given as it is copied from a header.
fn opaque_id(given: &str) -> anyhow::Result<String> {
    // The server sees only the hash, and so cannot clean it.
    let given = given.trim_matches(|c: char| !c.is_ascii_graphic() || c == '"' || c == '\'');
    ensure!(
        given.is_ascii() && !given.ends_with("..."),
        "--opaque-token: it is cut short, or has a character that no token has"
    );
    let token = match given.split_whitespace().collect::<Vec<_>>()[..] {
        [token] if !token.eq_ignore_ascii_case("bearer") => token,
        [.., scheme, token] if scheme.eq_ignore_ascii_case("bearer") => token,
        _ => bail!("--opaque-token: expected one token"),
    };
    // A JWT with an id of its own is not known by its hash.
    ensure!(
        !is_jwt(token),
        "--opaque-token: that is a JWT, which --token takes"
    );
    Ok(token_fingerprint(token))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opaque_token_is_sent_only_as_its_hash() {
        let id = "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        for token in [
            "abc",
            " Bearer abc\n",
            "Authorization: bearer abc",
            "\"abc\"",
            "\u{feff}abc",
        ] {
            assert_eq!(opaque_id(token).unwrap(), id, "{token}");
        }
        for mistake in ["", "Bearer ", "abc def", "abc...", "eyJhIjoxfQ.e30.c2ln"] {
            assert!(opaque_id(mistake).is_err(), "{mistake}");
        }
    }
}
