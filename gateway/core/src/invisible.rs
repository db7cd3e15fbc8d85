//! Characters that cannot be seen. They come along when text is pasted, and some reorder it.

use std::borrow::Cow;
use std::fmt::Write;

/// Unicode's `Default_Ignorable_Code_Point`, the annotation marks and the blank Braille pattern.
pub fn is_invisible(c: char) -> bool {
    matches!(c,
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}'
        | '\u{180b}'..='\u{180f}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{206f}' | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}'
        | '\u{ffa0}' | '\u{fff0}'..='\u{fffb}' | '\u{1bca0}'..='\u{1bca3}'
        | '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}')
}

/// Whether `c` is invisible, and does not shape the character before it either. Emoji, and scripts
/// such as Persian, need joiners and variation selectors.
pub fn is_hidden(c: char, previous: char) -> bool {
    let shapes = matches!(c, '\u{200c}' | '\u{200d}' | '\u{fe00}'..='\u{fe0f}');
    is_invisible(c) && (!shapes || previous.is_ascii())
}

/// The text without them.
pub fn strip(text: &str) -> Cow<'_, str> {
    if text.is_ascii() || !text.contains(is_invisible) {
        return text.into();
    }
    text.replace(is_invisible, "").into()
}

/// Spells them out for a terminal, along with control characters and line breaks. The spelling is
/// JSON's, so JSON keeps its meaning.
pub fn escape(text: &str) -> String {
    let (mut shown, mut previous) = (String::with_capacity(text.len()), ' ');
    for c in text.chars() {
        if is_hidden(c, previous) || c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') {
            c.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(shown, "\\u{unit:04x}"));
        } else {
            shown.push(c);
        }
        previous = c;
    }
    shown
}

/// The same for each line of a text.
pub fn escape_lines(text: &str) -> String {
    text.split('\n').map(escape).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_hides_or_reorders_is_spelled_out_as_json_does() {
        let text = "a\u{202e}b\u{200d}\u{e0041}\u{1b}é\u{2067}";
        assert_eq!(escape(text), r"a\u202eb\u200d\udb40\udc41\u001bé\u2067");
        let json = format!("\"{}\"", escape(text));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
        for joined in ["👩\u{200d}🚒", "❤\u{fe0f}", "می\u{200c}رود"] {
            assert_eq!(escape(joined), joined);
        }
    }
}
