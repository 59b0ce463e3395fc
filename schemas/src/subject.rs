//! Subject identifiers (RFC 9493, SSF 1.0 section 3), in their final and their older forms.

use serde_json::Value;

use crate::{Claims, Kind, claim_texts};

/// The most identifiers that `aliases` may list: alone, and as a member, where they multiply with the others'.
const MAX_ALIASES: usize = 512;
const MAX_MEMBER_ALIASES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Simple(Simple),
    Complex(Complex),
}

/// The names of one entity: several for `aliases` and `scim`, and otherwise one.
pub type Simple = Vec<Name>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    /// What the format names when it stands alone. As a member of a complex subject, the member decides.
    pub kind: Kind,
    pub id: String,
    pub issuer: Option<String>,
    /// An `opaque` identifier does not say what it names.
    pub opaque: bool,
}

/// Several members that together describe one principal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Complex {
    /// From the narrowest to the widest: session, user, device, application, group, tenant.
    pub members: Vec<(Kind, Simple)>,
    /// The names of members that we cannot process.
    pub skipped: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubjectError {
    #[error("the subject is malformed: {0}")]
    Malformed(String),
    #[error("no access token carries {0}")]
    Unsupported(String),
}

impl Subject {
    pub fn parse(value: &Value) -> Result<Self, SubjectError> {
        let object = as_object(value)?;
        match format(object).as_deref() {
            None | Some("complex") => Complex::parse(object).map(Self::Complex),
            Some(_) => simple(object, MAX_ALIASES).map(Self::Simple),
        }
    }
}

impl Complex {
    const MEMBERS: [Kind; 6] = [
        Kind::Session,
        Kind::User,
        Kind::Device,
        Kind::Application,
        Kind::Group,
        Kind::Tenant,
    ];

    pub fn member(&self, kind: Kind) -> Option<&Simple> {
        self.members
            .iter()
            .find(|(member, _)| *member == kind)
            .map(|(_, names)| names)
    }

    fn parse(object: &Claims) -> Result<Self, SubjectError> {
        let known = |name: &str| Self::MEMBERS.iter().any(|kind| kind.name() == name);
        let unknown = object
            .iter()
            .filter(|(name, value)| value.is_object() && !known(name));
        let mut complex = Self {
            members: Vec::new(),
            skipped: unknown.map(|(name, _)| name.clone()).collect(),
        };
        let mut first_error = None;
        for kind in Self::MEMBERS {
            let Some(value) = object.get(kind.name()).filter(|value| !value.is_null()) else {
                continue;
            };
            match as_object(value).and_then(|member| simple(member, MAX_MEMBER_ALIASES)) {
                // Keycloak's way of saying "every session".
                Ok(names) if kind == Kind::Session && names.iter().any(|name| name.id == "ALL") => {
                }
                Ok(names) => complex.members.push((kind, names)),
                Err(error) => {
                    // Falling back to a user is safe. Falling back to a whole application or tenant is not.
                    if kind == Kind::User && complex.members.is_empty() {
                        return Err(error);
                    }
                    if complex.members.is_empty() {
                        first_error.get_or_insert(error);
                    }
                    complex.skipped.push(kind.name().into());
                }
            }
        }
        match (complex.members.first(), first_error) {
            (Some((Kind::User, _)), _) | (Some(_), None) => Ok(complex),
            (_, Some(error)) => Err(error),
            (None, None) if complex.skipped.is_empty() => {
                Err(malformed("it has no format and no member"))
            }
            (None, None) => Err(SubjectError::Unsupported(format!(
                "the members {:?}",
                complex.skipped
            ))),
        }
    }
}

fn simple(object: &Claims, max_aliases: usize) -> Result<Simple, SubjectError> {
    let optional = |member: &str| {
        let value = object
            .get(member)
            .filter(|value| value.is_string() || value.is_number())?;
        claim_texts(value)
            .next()
            .filter(|text| !text.is_empty())
            .map(String::from)
    };
    let text = |member: &str| {
        optional(member).ok_or_else(|| malformed(format!("`{member}` is missing or empty")))
    };
    let issuer = optional("iss").or_else(|| optional("issuer"));
    let name = |kind: Kind, id: String| Name {
        kind,
        id,
        issuer: issuer.clone(),
        opaque: false,
    };

    let format = format(object).ok_or_else(|| malformed("`format` is missing"))?;
    let names = match format.as_str() {
        "iss_sub" => vec![name(Kind::User, text("sub")?)],
        "opaque" => vec![Name {
            opaque: true,
            ..name(Kind::User, text("id")?)
        }],
        "email" => vec![name(Kind::Email, text("email")?)],
        "phone_number" | "phone" => vec![name(
            Kind::Phone,
            text("phone_number").or_else(|_| text("phone"))?,
        )],
        "did" => vec![name(Kind::User, text("url")?)],
        "uri" | "account" => vec![name(Kind::User, text("uri")?)],
        "jwt_id" => vec![name(Kind::Token, text("jti")?)],
        "oauth_client" => vec![name(Kind::Application, text("client_id")?)],
        "id_token_claims" => match (optional("sub"), optional("email")) {
            (Some(sub), _) => vec![name(Kind::User, sub)],
            (None, Some(email)) => vec![name(Kind::Email, email)],
            (None, None) => vec![name(Kind::Phone, text("phone_number")?)],
        },
        "scim" => {
            let uri = text("uri")?;
            if uri.split('/').any(|segment| segment == "Groups") {
                return Err(SubjectError::Unsupported("a SCIM group".into()));
            }
            let tail = uri
                .rsplit('/')
                .find(|segment| !segment.is_empty())
                .map(String::from);
            let mut ids: Vec<_> = [tail, optional("id"), optional("externalId"), Some(uri)]
                .into_iter()
                .flatten()
                .collect();
            ids.dedup();
            ids.into_iter().map(|id| name(Kind::User, id)).collect()
        }
        // `redact_tokens` has put these members in the token's place.
        "oauth_token" => match (optional("token_type").as_deref(), optional("token_id")) {
            (Some("refresh_token"), _) if let Some(grant) = optional("grant_id") => {
                vec![name(Kind::Grant, grant)]
            }
            (None | Some("access_token"), Some(id)) => vec![name(Kind::Token, id)],
            _ => {
                return Err(SubjectError::Unsupported(
                    "a refresh token, or a token's prefix or hash".into(),
                ));
            }
        },
        "aliases" if max_aliases > 0 => aliases(object, max_aliases)?,
        "aliases" | "complex" => return Err(malformed(format!("`{format}` may not be nested"))),
        other => {
            return Err(SubjectError::Unsupported(format!(
                "a subject of format {other:?}"
            )));
        }
    };
    match names
        .iter()
        .find(|name| name.kind.canonical(&name.id).is_empty())
    {
        Some(_) => Err(malformed("a phone number has no digits")),
        None => Ok(names),
    }
}

/// One alias that we cannot use does not spoil the others.
fn aliases(object: &Claims, limit: usize) -> Result<Simple, SubjectError> {
    let identifiers = object
        .get("identifiers")
        .and_then(Value::as_array)
        .map_or(&[][..], Vec::as_slice);
    if identifiers.len() > limit {
        return Err(malformed(format!("it has more than {limit} aliases")));
    }
    let (mut names, mut error) = (Vec::new(), malformed("`identifiers` is missing or empty"));
    for identifier in identifiers {
        match as_object(identifier).and_then(|identifier| simple(identifier, 0)) {
            Ok(more) => names.extend(more),
            Err(cause) => error = cause,
        }
    }
    if names.is_empty() {
        Err(error)
    } else {
        Ok(names)
    }
}

/// Older forms say `subject_type`, and write hyphens.
pub(crate) fn format(object: &Claims) -> Option<String> {
    Some(
        object
            .get("format")
            .or_else(|| object.get("subject_type"))?
            .as_str()?
            .replace('-', "_"),
    )
}

fn as_object(value: &Value) -> Result<&Claims, SubjectError> {
    value
        .as_object()
        .ok_or_else(|| malformed("it is not a JSON object"))
}

fn malformed(why: impl Into<String>) -> SubjectError {
    SubjectError::Malformed(why.into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn names(subject: Value) -> Vec<String> {
        let Ok(Subject::Simple(names)) = Subject::parse(&subject) else {
            panic!("not simple: {subject}")
        };
        names
            .iter()
            .map(|name| format!("{} {}", name.kind, name.id))
            .collect()
    }

    fn members(subject: Value) -> Result<Vec<Kind>, SubjectError> {
        let Subject::Complex(complex) = Subject::parse(&subject)? else {
            panic!("not complex: {subject}")
        };
        Ok(complex.members.iter().map(|(kind, _)| *kind).collect())
    }

    #[test]
    fn every_simple_format() {
        for (subject, expected) in [
            (
                json!({"format": "iss_sub", "iss": "i", "sub": 42}),
                "user 42",
            ),
            (
                json!({"subject_type": "iss-sub", "iss": "i", "sub": "s"}),
                "user s",
            ),
            (
                json!({"subject_type": "id_token_claims", "iss": "i", "sub": "s", "email": "e@x"}),
                "user s",
            ),
            (json!({"format": "email", "email": "e@x"}), "email e@x"),
            (json!({"format": "phone", "phone": "+1 2"}), "phone +1 2"),
            (json!({"format": "did", "url": "did:x:1"}), "user did:x:1"),
            (
                json!({"format": "account", "uri": "acct:a@x"}),
                "user acct:a@x",
            ),
            (
                json!({"format": "jwt-id", "iss": "i", "jti": "j"}),
                "token j",
            ),
        ] {
            assert_eq!(names(subject), [expected]);
        }
        assert_eq!(
            names(json!({"format": "scim", "uri": "/Users/7", "id": "7"})),
            ["user 7", "user /Users/7"]
        );
    }

    #[test]
    fn aliases_keep_what_can_be_used() {
        let identifiers = json!([{"format": "ip-addresses"}, {"format": "email", "email": "e@x"}, {"format": "aliases"}]);
        assert_eq!(
            names(json!({"format": "aliases", "identifiers": identifiers})),
            ["email e@x"]
        );
    }

    #[test]
    fn an_unreadable_member_never_widens_a_subject_beyond_its_user() {
        let (good, odd) = (
            json!({"format": "opaque", "id": "1"}),
            json!({"format": "saml_assertion_id"}),
        );
        assert_eq!(
            members(json!({"session": odd, "user": good})),
            Ok(vec![Kind::User])
        );
        assert_eq!(
            members(json!({"session": good, "user": odd})),
            Ok(vec![Kind::Session])
        );
        for narrow in ["session", "user", "device"] {
            assert!(
                members(json!({narrow: odd, "tenant": good})).is_err(),
                "{narrow}"
            );
        }
    }
}
