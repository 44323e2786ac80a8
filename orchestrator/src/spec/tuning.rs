//! The settings that a node may restart with.

use std::{num::NonZeroU64, time::Duration};

use amp::types::{Broadcast, Format, Tuning};

use super::input::{Field, Problem};

pub const FORMAT_1: &str = "needs format 2, and this chain has format 1";

/// What `table` leaves out comes from `base`.
pub fn read_tuning(table: &Field, base: &Tuning) -> Result<Tuning, Problem> {
    let tuning = Tuning {
        block_time: table.or("block_time", base.block_time)?,
        propose_timeout: table.or("propose_timeout", base.propose_timeout)?,
        vote_timeout: table.or("vote_timeout", base.vote_timeout)?,
        repair_interval: table.or("repair_interval", base.repair_interval)?,
        payload_bytes: table.or("payload_bytes", base.payload_bytes)?,
        payload_interval: table.or("payload_interval", base.payload_interval)?,
        stripe_bytes: table.optional("stripe_bytes")?.or(base.stripe_bytes),
        quota: table.or("quota", base.quota)?,
        ageing: table.or("ageing", base.ageing)?,
        rebroadcast: table.or("rebroadcast", base.rebroadcast)?,
        block_parts: table.or("block_parts", base.block_parts)?,
        relay_parts: table.or("relay_parts", base.relay_parts)?,
        idle_block_time: table
            .optional("idle_block_time")?
            .or(base.idle_block_time)
            .filter(|it: &Duration| !it.is_zero()),
        retain: table.optional("retain")?.map_or(base.retain, NonZeroU64::new),
        broadcast: match table.optional_word(
            "broadcast",
            "broadcast",
            &["best-effort", "reliable"],
        )? {
            Some("reliable") => Broadcast::Reliable,
            Some(_) => Broadcast::BestEffort,
            None => base.broadcast,
        },
    };
    tuning.check().map_err(|(key, cause)| table.blame(key).problem(cause))?;
    Ok(tuning)
}

/// Names the setting with which a chain of `format` cannot run, if there is one, and says why.
pub fn check_format(format: Format, tuning: &Tuning) -> Result<(), (&'static str, String)> {
    let key = match tuning {
        Tuning { idle_block_time: Some(_), .. } if !format.has_epochs() => "idle_block_time",
        Tuning { stripe_bytes: Some(_), .. } if !format.has_stripes() => "stripe_bytes",
        _ => return Ok(()),
    };
    Err((key, format!("`{key}` {FORMAT_1}")))
}
