//! What peers say to each other, and who passes on what to whom.
//!
//! An origin pushes its message to every peer. A message is relayed only to a peer that has no
//! link to its origin, so a full mesh carries each message once. Peers exchange summaries of what
//! they hold and repair the difference, so a lost message is only late.

mod links;
mod message;
mod sign_again;

pub(crate) use links::Links;
pub use message::{Chunk, Kept, Kind, Message, Part, Phase, RoundSummary, Summary, Support};
pub use sign_again::Author;
