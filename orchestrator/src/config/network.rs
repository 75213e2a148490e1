//! A group's `network` rule: which hosts its sandbox may reach through the gateway.

use std::{fmt, net::Ipv4Addr, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, de};
use url::Host;

use crate::names::serde_as_text;

/// A host in its one canonical spelling, and a port if one was given.
#[derive(Clone, Debug, PartialEq)]
pub struct Authority {
    pub host: Host,
    pub port: Option<u16>,
}

impl FromStr for Authority {
    type Err = String;

    /// The URL standard's parser turns `0x7f.1` and `2130706433` into the address that they mean.
    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            format!("{text:?} is not a host: write example.com, *.example.com or nas.lan:8080, with no scheme or path")
        };
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, Some(port.parse().map_err(|_| wrong())?)),
            None => (text, None),
        };
        let host = match Host::parse(host.trim_end_matches('.')).map_err(|_| wrong())? {
            Host::Domain(name) if !name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c)) => {
                return Err(wrong());
            }
            Host::Ipv6(address) => address.to_ipv4_mapped().map_or(Host::Ipv6(address), Host::<String>::Ipv4),
            host => host,
        };
        if host == Host::<String>::Ipv4(Ipv4Addr::BROADCAST) { Err(wrong()) } else { Ok(Self { host, port }) }
    }
}

impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.host)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum HostRule {
    /// Every public address.
    Public,
    /// `*.example.com`: its subdomains, at public addresses only, since others may control their DNS.
    Beneath(Authority),
    /// One host, at whatever address it has.
    Exactly(Authority),
}

impl FromStr for HostRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.trim().to_lowercase().as_str(), text.trim().strip_prefix("*.")) {
            ("public", _) => Ok(Self::Public),
            ("none", _) => Err("`none` stands alone: write network = \"none\"".into()),
            (_, Some(parent)) => parent.parse().map(Self::Beneath),
            (host, None) => host.parse().map(Self::Exactly),
        }
    }
}

impl fmt::Display for HostRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Public => f.write_str("public"),
            Self::Beneath(parent) => write!(f, "*.{parent}"),
            Self::Exactly(host) => host.fmt(f),
        }
    }
}

serde_as_text!(HostRule);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    Nowhere,
    PublicAddresses,
    AnyAddress,
}

/// Written as `"public"`, `"none"`, or a list of rules.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Network(pub Vec<HostRule>);

impl Default for Network {
    fn default() -> Self {
        Self(vec![HostRule::Public])
    }
}

impl Network {
    pub fn reach(&self, host: &Host, port: u16) -> Reach {
        let reaches = self.0.iter().map(|rule| match (rule, host) {
            (HostRule::Public, _) => Reach::PublicAddresses,
            (HostRule::Beneath(own) | HostRule::Exactly(own), _) if own.port.is_some_and(|own| own != port) => {
                Reach::Nowhere
            }
            (HostRule::Beneath(parent), Host::Domain(name)) if name.ends_with(&format!(".{}", parent.host)) => {
                Reach::PublicAddresses
            }
            (HostRule::Exactly(own), _) if own.host == *host => Reach::AnyAddress,
            _ => Reach::Nowhere,
        });
        reaches.max().unwrap_or(Reach::Nowhere)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rules: Vec<String> = self.0.iter().map(ToString::to_string).collect();
        f.write_str(&if rules.is_empty() { "none".into() } else { rules.join(", ") })
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Network;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("\"public\", \"none\", or a list of hosts such as [\"pypi.org\"]")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Network, E> {
                match text.to_lowercase().as_str() {
                    "public" => Ok(Network::default()),
                    "none" => Ok(Network(Vec::new())),
                    _ => Err(E::invalid_value(de::Unexpected::Str(text), &self)),
                }
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, rules: A) -> Result<Network, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(rules)).map(Network)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Reach::*, *};

    #[test]
    fn a_rule_reaches_what_it_names_and_nothing_that_only_looks_like_it() {
        let list = json!(["PyPI.org", "*.github.com", "nas.lan:8080", "10.0.0.5", "bücher.example"]);
        for (rule, target, expected) in [
            (json!("Public"), "nas.lan:80", PublicAddresses),
            (json!("none"), "pypi.org:443", Nowhere),
            (json!([]), "pypi.org:443", Nowhere),
            (json!(["public", "nas.lan"]), "NAS.lan.:80", AnyAddress),
            (list.clone(), "pypi.org:443", AnyAddress),
            (list.clone(), "files.pypi.org:443", Nowhere),
            (list.clone(), "pypi.org.example.com:443", Nowhere),
            (list.clone(), "api.github.com:443", PublicAddresses),
            (list.clone(), "notgithub.com:443", Nowhere),
            (list.clone(), "nas.lan:8080", AnyAddress),
            (list.clone(), "nas.lan:22", Nowhere),
            (list.clone(), "[::ffff:a00:5]:80", AnyAddress),
            (list, "xn--bcher-kva.example:443", AnyAddress),
        ] {
            let Authority { host, port } = target.parse().unwrap();
            assert_eq!(
                Network::deserialize(&rule).unwrap().reach(&host, port.unwrap()),
                expected,
                "{target} under {rule}"
            );
        }
    }

    #[test]
    fn a_malformed_rule_is_refused() {
        for rule in [
            json!("pubic"),
            json!(true),
            json!(["https://a.com"]),
            json!(["a.com/x"]),
            json!(["*"]),
            json!(["none"]),
            json!([""]),
        ] {
            assert!(Network::deserialize(&rule).is_err(), "{rule}");
        }
    }
}
