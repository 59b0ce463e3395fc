//! GUIDs, which portals, registries and exports spell differently from tokens.

/// The spelling that RFC 9562 prescribes, if `id` is a GUID in any letter case, in braces or not.
pub fn plain_guid(id: &str) -> Option<String> {
    is_guid(id).then(|| without_braces(id).to_ascii_lowercase())
}

/// Whether `id` is a GUID with its four hyphens, in any letter case, in braces or not.
pub fn is_guid(id: &str) -> bool {
    let digits = without_braces(id).as_bytes();
    digits.len() == 36
        && digits.iter().enumerate().all(|(place, byte)| match place {
            8 | 13 | 18 | 23 => *byte == b'-',
            _ => byte.is_ascii_hexdigit(),
        })
}

fn without_braces(id: &str) -> &str {
    id.strip_prefix('{')
        .and_then(|inner| inner.strip_suffix('}'))
        .unwrap_or(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_guid_has_a_plain_spelling() {
        let plain = "6f9619ff-8b86-d011-b42d-00c04fc964ff";
        for spelled in [plain, "{6F9619FF-8B86-D011-B42D-00C04FC964FF}"] {
            assert_eq!(plain_guid(spelled).as_deref(), Some(plain));
        }
        for other in ["Jane", &plain[1..], &plain.replace('f', "g")] {
            assert_eq!(plain_guid(other), None);
        }
    }
}
