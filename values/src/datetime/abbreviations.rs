//! The time zone abbreviations that input accepts: the set PostgreSQL accepts by default.

/// What a time zone's abbreviation stands for. Offsets are minutes east of Greenwich.
#[derive(Clone, Copy)]
pub(super) enum Abbreviation {
    Standard(i32),
    Daylight(i32),
    /// The offset has changed over time, and is looked up in this zone.
    Varying(&'static str),
}

pub(super) fn find(lowercase: &str) -> Option<Abbreviation> {
    standard(lowercase)
        .map(Abbreviation::Standard)
        .or_else(|| daylight(lowercase).map(Abbreviation::Daylight))
        .or_else(|| varying(lowercase).map(Abbreviation::Varying))
}

fn standard(abbreviation: &str) -> Option<i32> {
    Some(match abbreviation {
        "hst" | "taht" => -600,
        "mart" => -570,
        "akst" | "gamt" => -540,
        "pst" => -480,
        "mst" => -420,
        "cst" | "galt" => -360,
        "act" | "cot" | "est" | "pet" => -300,
        "amt" | "ast" | "bot" => -240,
        "nft" | "nst" => -210,
        "bra" | "brt" | "gft" | "pmst" | "uyt" | "wgt" => -180,
        "fnt" => -120,
        "azot" | "egt" => -60,
        "gmt" | "uct" | "ut" | "utc" | "wet" | "z" | "zulu" => 0,
        "cet" | "met" | "mez" | "wat" => 60,
        "eet" | "ist" | "sast" => 120,
        "eat" | "fet" => 180,
        "irt" => 210,
        "mut" | "ret" | "sct" => 240,
        "aft" => 270,
        "mvt" | "pkt" | "tft" | "tjt" | "uzt" => 300,
        "npt" => 345,
        "almt" | "bdt" | "btt" | "xjt" => 360,
        "mmt" => 390,
        "cxt" | "ict" | "wast" => 420,
        "awst" | "bnt" | "bort" | "cct" | "hkt" | "myt" | "pht" => 480,
        "acwst" => 525,
        "jayt" | "jst" | "kst" | "pwt" => 540,
        "acst" | "cast" => 570,
        "aest" | "chut" | "ddut" | "ligt" | "mpt" | "pgt" | "trut" | "yapt" => 600,
        "lhst" => 630,
        "pont" | "vut" => 660,
        "fjt" | "gilt" | "mht" | "nzst" | "nzt" | "tvt" | "wakt" | "wft" => 720,
        "chast" => 765,
        "tot" => 780,
        _ => return None,
    })
}

fn daylight(abbreviation: &str) -> Option<i32> {
    Some(match abbreviation {
        "akdt" => -480,
        "pdt" => -420,
        "mdt" => -360,
        "cdt" => -300,
        "edt" => -240,
        "adt" | "clst" | "pyst" => -180,
        "ndt" => -150,
        "brst" | "pmdt" | "uyst" | "wgst" => -120,
        "fnst" => -60,
        "azost" | "egst" => 0,
        "bst" | "wetdst" => 60,
        "bdst" | "cest" | "cetdst" | "mest" | "mesz" | "metdst" => 120,
        "eest" | "eetdst" | "idt" => 180,
        "msd" => 240,
        "must" => 300,
        "kgst" | "pkst" | "uzst" | "yekst" => 360,
        "almst" => 420,
        "wadt" => 480,
        "awsst" | "ulast" | "wdt" => 540,
        "kdt" => 600,
        "acdt" | "acsst" | "cadt" | "sadt" => 630,
        "aedt" | "aesst" => 660,
        "fjst" | "nzdt" => 780,
        "chadt" => 825,
        _ => return None,
    })
}

fn varying(abbreviation: &str) -> Option<&'static str> {
    Some(match abbreviation {
        "arst" | "art" => "America/Argentina/Buenos_Aires",
        "pyt" => "America/Asuncion",
        "vet" => "America/Caracas",
        "gyt" => "America/Guyana",
        "clt" => "America/Santiago",
        "davt" => "Antarctica/Davis",
        "mawt" => "Antarctica/Mawson",
        "anast" | "anat" => "Asia/Anadyr",
        "tmt" => "Asia/Ashgabat",
        "azst" | "azt" => "Asia/Baku",
        "kgt" => "Asia/Bishkek",
        "lkt" => "Asia/Colombo",
        "irkst" | "irkt" => "Asia/Irkutsk",
        "petst" | "pett" => "Asia/Kamchatka",
        "krast" | "krat" => "Asia/Krasnoyarsk",
        "magst" | "magt" => "Asia/Magadan",
        "novst" | "novt" => "Asia/Novosibirsk",
        "omsst" | "omst" => "Asia/Omsk",
        "sgt" => "Asia/Singapore",
        "gest" | "get" => "Asia/Tbilisi",
        "ulat" => "Asia/Ulaanbaatar",
        "vlast" | "vlat" => "Asia/Vladivostok",
        "yakst" | "yakt" => "Asia/Yakutsk",
        "yekt" => "Asia/Yekaterinburg",
        "amst" => "Asia/Yerevan",
        "fkst" | "fkt" => "Atlantic/Stanley",
        "lhdt" => "Australia/Lord_Howe",
        "msk" => "Europe/Moscow",
        "volt" => "Europe/Volgograd",
        "iot" => "Indian/Chagos",
        "easst" | "east" => "Pacific/Easter",
        "tkt" => "Pacific/Fakaofo",
        "lint" => "Pacific/Kiritimati",
        "kost" => "Pacific/Kosrae",
        "nut" => "Pacific/Niue",
        "ckt" => "Pacific/Rarotonga",
        _ => return None,
    })
}
