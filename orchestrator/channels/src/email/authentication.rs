//! Whether the receiving server has found that a mail comes from its `From` address (RFC 8601).

/// `header` must be the topmost `Authentication-Results`. A sender can write any number of them beneath that.
pub fn proves(header: &str, authserv_id: &str, address: &str) -> bool {
    let plain = Vec::from_iter(without_asides(header).split_whitespace()).join(" ").to_lowercase();
    let (plain, domain) = (plain.replace(" =", "=").replace("= ", "=").replace("/1=", "="), address.rsplit('@').next());
    let mut results = plain.split(';').map(|result| result.split_whitespace().collect::<Vec<_>>());
    let ours = results.next().is_some_and(|words| words.first().is_some_and(|id| id.eq_ignore_ascii_case(authserv_id)));
    ours && results.any(|words| {
        let properties: &[&str] = match words.first().copied() {
            Some("dmarc=pass") => &["header.from"],
            Some("dkim=pass") => &["header.d", "header.i"],
            Some("spf=pass") => &["smtp.mailfrom"],
            Some("auth=pass") => return words.contains(&format!("smtp.auth={address}").as_str()),
            _ => &[],
        };
        let mut values =
            words.iter().filter_map(|word| word.split_once('=')).filter(|(name, _)| properties.contains(name));
        values.next().is_some_and(|(_, value)| value.rsplit('@').next() == domain)
    })
}

/// Comments and quoted strings can hold the sender's own words.
fn without_asides(header: &str) -> String {
    let (mut plain, mut characters, mut depth, mut quoted) = (String::new(), header.chars(), 0_u32, false);
    while let Some(character) = characters.next() {
        match character {
            '\\' => _ = characters.next(),
            '"' if depth == 0 => quoted = !quoted,
            '(' if !quoted => depth += 1,
            ')' if !quoted => {
                depth = depth.saturating_sub(1);
                plain.push(' ');
            }
            _ if depth == 0 && !quoted => plain.push(character),
            ' ' | ';' | '\t' | '\r' | '\n' if quoted => plain.push('_'),
            _ if quoted => plain.push(character),
            _ => {}
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_servers_pass_for_the_senders_own_domain_counts() {
        for (header, proven) in [
            ("mx.example; dmarc=pass (p=NONE) header.from=a.example", true),
            ("MX.example 1;\r\n dkim=fail header.d=x.example;\r\n\tDKIM=pass header.i=@a.example", true),
            ("mx.example; spf=pass (a; b) smtp.mailfrom=\"b=1@a.example\"", true),
            ("mx.example; dkim/1 = pass(good)header.d = a.example", true),
            ("mx.example; auth=pass smtp.auth=me@a.example", true),
            ("mx.example; auth=pass smtp.auth=you@a.example", false),
            ("mx.example.org; dmarc=pass header.from=a.example", false),
            ("mx.example; dmarc=fail header.from=a.example", false),
            ("mx.example; dkim=pass header.d=aa.example; spf=pass smtp.mailfrom=a.example@b.example", false),
            ("mx.example; spf=fail ((x); dmarc=pass header.from=a.example )", false),
            ("mx.example; spf=pass smtp.mailfrom=\"; dmarc=pass header.from=a.example \"@b.example", false),
            ("mx.example; none", false),
        ] {
            assert_eq!(proves(header, "mx.example", "me@a.example"), proven, "{header}");
        }
    }
}
