//! The values of `iss` under which one party appears.
//!
//! Google writes its `iss` with and without a scheme, Auth0 has one for each custom domain, and
//! Entra one for each tenant. They are one party with one set of revocations, which are stored under
//! the primary name.

use rescind_schemas::Issuer;

/// Stands for any tenant in an `iss`, as Entra publishes it.
pub(crate) const TENANT_GAP: &str = "{tenantid}";

/// One party's `iss`, and its aliases. None is there twice.
#[derive(Clone, Debug)]
pub struct Names {
    primary: Issuer,
    aliases: Vec<Issuer>,
}

impl Names {
    pub(crate) fn new(iss: &str, aliases: &[String]) -> Self {
        let mut names = Self {
            primary: Issuer::new(iss),
            aliases: Vec::new(),
        };
        for alias in aliases {
            if !names.include(alias) {
                names.aliases.push(Issuer::new(alias));
            }
        }
        names
    }

    /// The primary name, and then the aliases.
    pub fn all(&self) -> impl Iterator<Item = &Issuer> {
        std::iter::once(&self.primary).chain(&self.aliases)
    }

    /// Whether `iss` is one of them, as it is configured.
    pub fn include(&self, iss: &str) -> bool {
        self.all().any(|name| name.is(iss))
    }

    /// The same for a stored name, which has lost its trailing slash already.
    pub fn include_stored(&self, iss: &Issuer) -> bool {
        self.all().any(|name| name == iss)
    }

    pub(crate) fn have_a_tenant_gap(&self) -> bool {
        self.all().any(|name| name.as_str().contains(TENANT_GAP))
    }

    /// The tenant that makes `iss` of a name with a gap.
    pub(crate) fn tenant_in<'a>(&self, iss: &'a str) -> Option<&'a str> {
        let iss = iss.strip_suffix('/').unwrap_or(iss);
        self.all().find_map(|name| {
            let (before, after) = name.as_str().split_once(TENANT_GAP)?;
            let tenant = iss.strip_prefix(before)?.strip_suffix(after)?;
            is_a_tenant(tenant).then_some(tenant)
        })
    }

    /// Whether `sub` is a SPIFFE ID in a trust domain that is one of the names.
    pub(crate) fn have_workload(&self, sub: &str) -> bool {
        self.trust_domains().any(|domain| {
            sub.strip_prefix(domain)
                .is_some_and(|path| path.starts_with('/'))
        })
    }

    pub(crate) fn trust_domains(&self) -> impl Iterator<Item = &str> {
        self.all()
            .map(Issuer::as_str)
            .filter(|name| name.starts_with("spiffe://"))
    }

    /// The URL below which the party publishes its metadata.
    pub(crate) fn discovery_base(&self) -> String {
        self.primary.as_str().replace(TENANT_GAP, "common")
    }
}

/// A tenant fills one segment of a path or one label of a host, and cannot reach beyond it.
fn is_a_tenant(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenant_fills_the_gap_and_nothing_more() {
        let older = ["https://sts.example.com/{tenantid}/".to_owned()];
        let names = Names::new("https://login.example.com/{tenantid}/v2.0", &older);
        for (iss, tenant) in [
            ("https://login.example.com/t-1/v2.0", Some("t-1")),
            ("https://sts.example.com/t-2/", Some("t-2")),
            ("https://login.example.com//v2.0", None),
            ("https://login.example.com/a/b/v2.0", None),
            ("https://login.example.com/{tenantid}/v2.0", None),
        ] {
            assert_eq!(names.tenant_in(iss), tenant, "{iss}");
        }
    }

    #[test]
    fn a_workload_lies_in_its_own_trust_domain_only() {
        let names = Names::new("spiffe://example.org", &[]);
        assert!(names.have_workload("spiffe://example.org/cart"));
        assert!(!names.have_workload("spiffe://example.org.test/cart"));
        assert!(!Names::new("https://example.org", &[]).have_workload("https://example.org/cart"));
    }
}
