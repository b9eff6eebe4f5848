//! An amount in English words, with PostgreSQL's spacing.

#[rustfmt::skip]
const BELOW_TWENTY: [&str; 20] = [
    "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve",
    "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen",
];
const TENS: [&str; 8] = ["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"];
const GROUPS: [&str; 6] = ["", " thousand ", " million ", " billion ", " trillion ", " quadrillion "];

pub(super) fn spell(amount: i64) -> String {
    let (dollars, cents) = (amount.unsigned_abs() / 100, amount.unsigned_abs() % 100);
    let mut text = String::from(if amount < 0 { "minus " } else { "" });
    for (power, name) in GROUPS.iter().enumerate().rev() {
        let group = dollars / 1000_u64.pow(power as u32) % 1000;
        if group > 0 || (power == 0 && dollars == 0) {
            text = text + &below_thousand(group as usize) + name;
        }
    }
    let plural = |count| if count == 1 { "" } else { "s" };
    text +=
        &format!(" dollar{} and {} cent{}", plural(dollars), below_thousand(cents as usize), plural(cents));
    text[..1].make_ascii_uppercase();
    text
}

fn below_thousand(number: usize) -> String {
    match (number / 100, number % 100) {
        (0, small @ ..20) => BELOW_TWENTY[small].to_owned(),
        (0, round) if round % 10 == 0 => TENS[round / 10 - 2].to_owned(),
        (0, other) => format!("{} {}", TENS[other / 10 - 2], BELOW_TWENTY[other % 10]),
        (hundreds, 0) => format!("{} hundred", BELOW_TWENTY[hundreds]),
        (hundreds, rest) => {
            let joint = if rest < 20 { "and " } else { "" };
            format!("{} hundred {joint}{}", BELOW_TWENTY[hundreds], below_thousand(rest))
        }
    }
}
