//! Takes the wrappings off an identifier, and then checks it by the rules of its kind.

use rescind_schemas::Kind;

use super::{
    address,
    characters::{is_invisible, trimmed, unquoted},
    damage::{refuse_damage, ungrouped, without_zero_decimals},
    id,
    parsed::{Flaw, Flawed, Parsed, Warning},
    phone,
};

const MAX_WRAPPINGS: usize = 8;

pub(crate) fn parse(kind: Kind, given: &str) -> Result<Parsed, Flaw> {
    let mut parsed = Parsed {
        id: given.into(),
        warnings: Vec::new(),
    };
    // Wrappings nest, as when a spreadsheet guards an address that a mail client has quoted.
    for _ in 0..MAX_WRAPPINGS {
        let before = parsed.id.clone();
        unwrap_once(&mut parsed, kind)?;
        if parsed.id == before {
            break;
        }
    }
    match kind {
        Kind::Email => address::check(&mut parsed)?,
        Kind::Phone => phone::check(&mut parsed)?,
        _ => id::check(&mut parsed, kind)?,
    }
    Ok(parsed)
}

/// The identifier that an order for `given` would store.
pub fn cleaned(kind: Kind, given: &str) -> Result<String, Flawed> {
    match parse(kind, given) {
        Ok(parsed) => Ok(parsed.id),
        Err(flaw) => Err(Flawed { kind, flaw }),
    }
}

fn unwrap_once(parsed: &mut Parsed, kind: Kind) -> Result<(), Flaw> {
    // That is how a workbook stores a carriage return, and some readers leave it so.
    parsed.id = unquoted(trimmed(parsed.id.trim_end_matches("_x000D_"))).into();
    if parsed.id.contains(is_invisible) {
        parsed.id.retain(|c| !is_invisible(c));
        // No address or number has one. A user's name may, to pass for another's.
        if !matches!(kind, Kind::Email | Kind::Phone) {
            parsed.warn(Warning::DroppedInvisible);
        }
    }
    refuse_damage(&parsed.id)?;
    if kind == Kind::Email || (kind == Kind::User && address::is_decorated(&parsed.id)) {
        parsed.id = address::extract(&parsed.id)?;
    }
    if let Some(guarded) = parsed.id.strip_prefix(['\'', '’']) {
        parsed.id = guarded.into();
        parsed.warn(Warning::DroppedApostrophe);
    }
    if let Some(whole) = without_zero_decimals(&parsed.id) {
        parsed.id = whole.into();
        parsed.warn(Warning::DroppedDecimals);
    }
    if kind != Kind::Phone
        && let Some(digits) = ungrouped(&parsed.id)
    {
        parsed.id = digits;
        parsed.warn(Warning::DroppedGrouping);
    }
    Ok(())
}
