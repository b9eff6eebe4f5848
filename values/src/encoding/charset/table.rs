//! PostgreSQL's encodings, each with the encoding of the web's standard that is nearest to it.

use encoding_rs::*;

pub(super) enum Mapping {
    /// No conversion, though what comes in must be UTF-8.
    None,
    /// A part of ISO 8859, in which 0x80 to 0x9F are control characters. The web reads some as Windows code pages.
    Iso(&'static Encoding),
    /// Another single-byte encoding, and the bytes that PostgreSQL reads otherwise than the web; NUL for not at all.
    /// The web also reads unassigned bytes as control characters, which PostgreSQL refuses.
    CodePage(&'static Encoding, &'static [(u8, char)]),
    Multibyte(&'static Encoding, Layout),
    Unsupported,
}

/// Which bytes make one character.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// Two, both from 0xA1.
    Euc,
    /// As in [`Euc`](Self::Euc), or two after 0x8E, or three after 0x8F.
    EucJp,
    /// Two, of which the second may look like ASCII.
    Double,
    /// As in [`Double`](Self::Double), but half-width kana take one.
    ShiftJis,
    /// As in [`Double`](Self::Double), or four if the second is a digit.
    Gb18030,
}

impl Layout {
    /// The length of the character that begins with these two bytes.
    pub fn length(self, first: u8, second: u8) -> usize {
        match (self, first, second) {
            (_, ..0x80, _) | (Self::ShiftJis, 0xA1..=0xDF, _) => 1,
            (Self::EucJp, 0x8F, _) => 3,
            (Self::Gb18030, _, b'0'..=b'9') => 4,
            _ => 2,
        }
    }

    /// Whether the bytes are one character of this layout. The web's encodings have more.
    pub fn admits(self, bytes: &[u8]) -> bool {
        let is_whole = bytes.len() == self.length(bytes[0], bytes.get(1).copied().unwrap_or(0));
        let is_high = |bytes: &[u8]| bytes.iter().all(|byte| (0xA1..=0xFE).contains(byte));
        is_whole
            && match (self, bytes) {
                (_, [..0x80]) => true,
                (Self::EucJp, [0x8E | 0x8F, rest @ ..]) => is_high(rest),
                (Self::Euc | Self::EucJp, _) => is_high(bytes),
                _ => !bytes.contains(&0),
            }
    }
}

/// The name, the other names in lower case without punctuation, and the mapping. In the order of their numbers.
#[rustfmt::skip]
pub(super) static ENCODINGS: [(&str, &str, Mapping); 42] = {
    use Mapping::{CodePage, Iso, Multibyte, Unsupported};
    [
        ("SQL_ASCII", "", Mapping::None),
        ("EUC_JP", "", Multibyte(&EUC_JP_INIT, Layout::EucJp)),
        ("EUC_CN", "", Multibyte(&GBK_INIT, Layout::Euc)),
        ("EUC_KR", "", Multibyte(&EUC_KR_INIT, Layout::Euc)),
        ("EUC_TW", "", Unsupported),
        ("EUC_JIS_2004", "", Unsupported),
        ("UTF8", "unicode", Mapping::None),
        ("MULE_INTERNAL", "", Unsupported),
        ("LATIN1", "iso88591", Iso(&WINDOWS_1252_INIT)),
        ("LATIN2", "iso88592", Iso(&ISO_8859_2_INIT)),
        ("LATIN3", "iso88593", Iso(&ISO_8859_3_INIT)),
        ("LATIN4", "iso88594", Iso(&ISO_8859_4_INIT)),
        ("LATIN5", "iso88599", Iso(&WINDOWS_1254_INIT)),
        ("LATIN6", "iso885910", Iso(&ISO_8859_10_INIT)),
        ("LATIN7", "iso885913", Iso(&ISO_8859_13_INIT)),
        ("LATIN8", "iso885914", Iso(&ISO_8859_14_INIT)),
        ("LATIN9", "iso885915", Iso(&ISO_8859_15_INIT)),
        ("LATIN10", "iso885916", Iso(&ISO_8859_16_INIT)),
        ("WIN1256", "windows1256", CodePage(&WINDOWS_1256_INIT, &[])),
        ("WIN1258", "windows1258 abc tcvn tcvn5712 vscii", CodePage(&WINDOWS_1258_INIT, &[])),
        ("WIN866", "windows866 alt", CodePage(&IBM866_INIT, &[])),
        ("WIN874", "windows874", CodePage(&WINDOWS_874_INIT, &[])),
        ("KOI8R", "koi8", CodePage(&KOI8_R_INIT, &[])),
        ("WIN1251", "windows1251 win", CodePage(&WINDOWS_1251_INIT, &[])),
        ("WIN1252", "windows1252", CodePage(&WINDOWS_1252_INIT, &[])),
        ("ISO_8859_5", "", Iso(&ISO_8859_5_INIT)),
        ("ISO_8859_6", "", Iso(&ISO_8859_6_INIT)),
        ("ISO_8859_7", "", Iso(&ISO_8859_7_INIT)),
        ("ISO_8859_8", "", Iso(&ISO_8859_8_INIT)),
        ("WIN1250", "windows1250", CodePage(&WINDOWS_1250_INIT, &[])),
        ("WIN1253", "windows1253", CodePage(&WINDOWS_1253_INIT, &[])),
        ("WIN1254", "windows1254", CodePage(&WINDOWS_1254_INIT, &[])),
        ("WIN1255", "windows1255", CodePage(&WINDOWS_1255_INIT, &[(0xCA, '\0')])),
        ("WIN1257", "windows1257", CodePage(&WINDOWS_1257_INIT, &[])),
        ("KOI8U", "", CodePage(&KOI8_U_INIT, &[(0xAE, '╝'), (0xBE, '╬')])),
        ("SJIS", "shiftjis mskanji win932 windows932", Multibyte(&SHIFT_JIS_INIT, Layout::ShiftJis)),
        ("BIG5", "win950 windows950", Multibyte(&BIG5_INIT, Layout::Double)),
        ("GBK", "win936 windows936", Multibyte(&GBK_INIT, Layout::Double)),
        ("UHC", "win949 windows949", Multibyte(&EUC_KR_INIT, Layout::Double)),
        ("GB18030", "", Multibyte(&GB18030_INIT, Layout::Gb18030)),
        ("JOHAB", "", Unsupported),
        ("SHIFT_JIS_2004", "", Unsupported),
    ]
};
