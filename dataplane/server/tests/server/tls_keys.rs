//! Keys as OpenSSL and editors leave them, and users that certificates name.

use std::{fs, process::Command};

use rcgen::{CertificateParams, DnType, KeyPair, SanType};

use crate::{
    harness::{Value, skip},
    tls::{Authority, answers},
};

#[test]
fn an_encrypted_key_needs_its_password() {
    if Command::new("openssl").arg("version").output().is_err() {
        return skip("openssl is not installed").unwrap_or_default();
    }
    let authority = Authority::new();
    let (server, port) = authority.start(&["--repl-diskless-sync-delay", "0"]);
    for form in [
        "pkcs8 -topk8 -v2 aes-256-cbc",
        "pkcs8 -topk8 -v2 des3 -v2prf hmacWithSHA1",
        "ec -aes128",
        "ec -aes192",
        "ec -aes256",
        "ec -des3",
    ] {
        let arguments = format!("{form} -in tls.key -out sealed.key -passout pass:sesame");
        assert!(
            Command::new("openssl")
                .args(arguments.split(' '))
                .current_dir(&server.dir)
                .output()
                .unwrap()
                .status
                .success()
        );
        let set = |password| server.run(&format!("CONFIG SET tls-key-file sealed.key tls-key-file-pass '{password}'"));
        assert!(set("").to_string().ends_with("sealed.key is encrypted, and no password is set for it"), "{form}");
        assert!(
            set("barley").to_string().ends_with("cannot be decrypted with the password that is set for it"),
            "{form}"
        );
        assert_eq!(set("sesame"), "OK", "{form}");
        assert!(answers(&mut authority.connect(port, Some(&authority))));
    }
    let (replica, _) = authority.start(&["--tls-replication", "yes"]);
    let [chain, key] = ["tls.crt", "sealed.key"].map(|name| server.path(name).display().to_string());
    let files = format!("CONFIG SET tls-client-cert-file {chain} tls-client-key-file {key}");
    assert!(replica.run(&format!("{files} tls-key-file-pass sesame")).is_error());
    assert_eq!(replica.run(&format!("{files} tls-client-key-file-pass sesame")), "OK");
    replica.run(&format!("REPLICAOF 127.0.0.1 {port}"));
    replica.wait_for_info("master_link_status", "up");
    assert!(!server.log().contains("sesame"));
}

#[test]
fn pem_is_read_however_it_was_saved() {
    let authority = Authority::new();
    let (server, port) = authority.start(&[]);
    let files = ["tls.crt", "tls.key", "ca.crt"].map(|name| (name, fs::read_to_string(server.path(name)).unwrap()));
    let forms: [fn(&str) -> Vec<u8>; 3] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("  {}", text.replace('\n', " \n  ")).into(),
    ];
    for save in forms {
        files.iter().for_each(|(name, text)| fs::write(server.path(name), save(text)).unwrap());
        assert_eq!(server.run("CONFIG SET tls-key-file tls.key"), "OK");
        assert!(answers(&mut authority.connect(port, Some(&authority))));
    }
}

#[test]
fn a_certificate_logs_its_user_in() {
    let authority = Authority::new();
    let (server, port) = authority.start(&["--tls-auth-clients-user", "CN"]);
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    params.distinguished_name = Default::default();
    params.distinguished_name.push(DnType::OrganizationName, "default");
    params.distinguished_name.push(DnType::CommonName, "ann");
    params.subject_alt_names = ["urn:a", "urn:b"].map(|uri| SanType::URI(uri.try_into().unwrap())).into();
    let certificate = params.signed_by(&key, &authority.0).unwrap();
    let user_after = |request: &str| {
        assert!(!server.run(request).is_error());
        let mut stream = std::io::BufReader::new(authority.connect_as(port, Some((&certificate, &key))));
        std::io::Write::write_all(stream.get_mut(), b"ACL WHOAMI\r\n").unwrap();
        Value::read(&mut stream).unwrap()
    };
    assert_eq!(user_after("PING"), "default");
    assert_eq!(user_after("ACL SETUSER ann off >sesame +@all"), "default");
    assert!(
        server
            .run("ACL LOG")
            .to_string()
            .starts_with("[[count, 2, reason, tls-cert, context, toplevel, object, , username, ann,")
    );
    assert_eq!(user_after("ACL SETUSER ann on"), "ann");
    assert_eq!(user_after("ACL SETUSER urn:b on +@all"), "ann");
    assert_eq!(user_after("CONFIG SET tls-auth-clients-user URI"), "urn:b");
    assert_eq!(user_after("CONFIG SET tls-auth-clients-user off"), "default");
    assert_eq!(server.info("acl_access_denied_tls_cert"), "2");
}
