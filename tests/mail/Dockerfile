# Dovecot and OpenSMTPD, for the tests of email. Mail for creel.test goes to IMAP, and all other mail to standard output.
FROM creel-agent

# Bookworm's own OpenSMTPD cannot do TLS with its OpenSSL.
RUN apt-get update \
 && mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | head -n 1) \
 && echo "deb $mirror bookworm-backports main" > /etc/apt/sources.list.d/backports.list \
 && apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
      dovecot-imapd dovecot-lmtpd opensmtpd/bookworm-backports \
 && rm -rf /var/lib/apt/lists/*

ENV PATH=/usr/sbin:/usr/bin
WORKDIR /mail
RUN useradd --create-home vmail \
 && key='-newkey rsa:2048 -nodes -days 9000' \
 && openssl req -x509 $key -keyout ca.key -out ca.crt -subj /CN=authority \
 && openssl req -x509 $key -keyout mail.key -out mail.crt -subj /CN=mail -CA ca.crt -CAkey ca.key \
      -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
 && echo "bot@creel.test $(smtpctl encrypt made-up-mail-password)" > logins \
 && echo '@ vmail' > everyone \
 && install -m 666 /dev/null delivered
COPY dovecot.conf smtpd.conf ./
RUN chmod 644 *.conf

# It prints the authority's certificate and then each mail, a line each, and runs the commands on its standard input.
CMD dovecot -c dovecot.conf && smtpd -f /mail/smtpd.conf && base64 -w0 ca.crt && echo \
 && { tail -f -n +1 delivered & bash >&2; }
