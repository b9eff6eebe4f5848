//! The bytes of a backup's files, and of what the command line says to a node.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::chunk::{self, Builder, Entry};
use crate::protocol::{self, Batch, Call, Created, Moment};
use crate::{Manifest, RestorePoint, envelope};

fn message<T: Serialize + DeserializeOwned>(golden: &mut quorate_golden::Golden, form: &str) {
    golden.positional(form, |message: &T| protocol::encode(message), |bytes| protocol::decode(bytes).ok());
}

#[test]
fn golden_bytes() {
    quorate_golden::check("backup", |golden| {
        golden.strict_json::<Manifest>("manifest");
        golden.same("envelope", &envelope::seal(1, b"body"));
        golden.same("restore point", &RestorePoint { name: "noon".into(), at: 300 }.key());
        message::<Call>(golden, "call");
        message::<Moment>(golden, "moment");
        message::<Batch>(golden, "batch");
        message::<Created>(golden, "created");

        let entries = [
            Entry { space: 300, at: 7, key: b"kept", value: Some(b"row") },
            Entry { space: 300, at: 8, key: b"deleted", value: None },
            Entry { space: 2, at: 0, key: b"", value: Some(b"") },
        ];
        let file = golden.recorded("chunk", || {
            let mut builder = Builder::default();
            entries.into_iter().for_each(|entry| builder.push(entry));
            builder.finish().unwrap().file.into()
        });
        let unpacked = chunk::unpack(&file).unwrap();
        assert_eq!(chunk::entries(&unpacked).collect::<Result<Vec<_>, _>>(), Ok(entries.to_vec()));
    });
}
