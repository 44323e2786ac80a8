//! The rare things that a search should get to, each with the count that shows it in one run.

use std::time::Duration;

use amp::types::{NodeName, Protocol};
use serde_json::Value;

use crate::{
    audit::Audit,
    failure::Verdict,
    scripts::{controller::Controller, outcome::Outcome, script::Script, steps::KINDS},
};

type Count = fn(&Run) -> u64;

pub const COVERAGE_MARKS: &[(&str, Count)] = &[
    ("later_rounds", |run| run.events(&["later_round"])),
    ("locks", |run| run.events(&["reproposed"])),
    ("syncs", |run| run.events(&["synced"])),
    ("retransmissions", |run| run.events(&["repaired", "resent"])),
    ("retrievals", |run| run.events(&["retrieved"])),
    ("replays", |run| run.events(&["replayed"])),
    ("aged_payloads", |run| run.events(&["aged"])),
    ("rejected_certificates", |run| run.refusals(&["invalid_proposal", "invalid_decision"])),
    ("rejected_extensions", |run| run.refusals(&["invalid_extension"])),
    ("rejected_signatures", |run| run.refusals(&["bad_signature"])),
    ("rejected_evidence", |run| run.refusals(&["false_evidence"])),
    ("full_quotas", |run| run.refusals(&["over_quota"])),
    ("delayed_inclusions", |run| run.audited(|it| it.stale_certificate_delays)),
    ("large_sets", |run| (run.script.testnet.n() > 10).into()),
    ("sets_of_34", |run| (run.script.testnet.n() >= 34).into()),
    ("low_f", |run| (3 * (run.script.testnet.f + 1) < run.powers().sum()).into()),
    ("extreme_powers", |run| run.powers().any(|power| power >= 99).into()),
    ("long_timeouts", |run| (run.longest_timeout() >= Duration::from_secs(2)).into()),
    ("long_waits", |run| run.steps("wait", |it| duration(&it["for"]) >= Duration::from_secs(4))),
    ("large_payloads", |run| run.large_payloads()),
    ("slow_links", |run| {
        run.steps("delay", |it| duration(&it["latency"]) >= Duration::from_millis(300))
    }),
    ("capped_links", |run| run.steps("bandwidth", |_| true) + run.steps("capacity", |_| true)),
    ("slow_recoveries", |run| run.steps("expect-progress", |_| true)),
    ("baseline", |run| (run.script.testnet.protocol() == Protocol::Tendermint).into()),
    ("changed_settings", |run| run.steps("restart", |it| it.get("set").is_some())),
    ("upgrades", |run| run.steps("upgrade", |_| true)),
    ("guests_joined", |run| run.steps("join", |_| true)),
    ("guests_left", |run| run.steps("leave", |_| true)),
    ("duplicate_loads", |run| (run.script.load.duplicates > 0).into()),
    ("expired_transactions", |run| run.audited(|it| it.expired)),
    ("torn_logs", |run| run.events(&["torn_log"])),
    ("zeroed_logs", |run| run.events(&["zeroed_log"])),
    ("tampering", |run| run.steps("byzantine", |it| it["behavior"] == "tamper")),
    ("distant_regions", |run| (!run.script.testnet.geography.longest_latency().is_zero()).into()),
    ("resets", |run| run.steps("reset", |_| true)),
    ("two_way_faults", |run| {
        KINDS.iter().map(|kind| run.steps(kind.name, |it| it["both"] == true)).sum()
    }),
    ("sent_transactions", |run| run.steps("tx", |_| true)),
    ("explained_stalls", |run| run.steps("expect-cause", |_| true)),
    ("evm_chains", |run| (run.script.testnet.app == "evm").into()),
    ("swap_loads", |run| (run.script.load.mix.weight("swap") > 0).into()),
    ("format_1", |run| (!run.script.testnet.format.has_epochs()).into()),
    ("epochs", |run| run.controller.model.sets.latest_epoch().into()),
    ("faults_at_boundaries", |run| run.steps("validators", |it| it["until"] == "boundary")),
    ("whole_sets_replaced", |run| run.whole_sets_replaced()),
    ("rival_changes", |run| run.steps("validators", |it| it.get("rival").is_some())),
    ("byzantine_leavers", |run| run.byzantine_leavers()),
    ("rejected_changes", |run| run.refusals(&["invalid_change"])),
    ("hidden_epochs", |run| run.refusals(&["missing_epoch"])),
    ("skewed_clocks", |run| run.steps("clock", |it| it["skew"] != "0s")),
    ("opened_batches", |run| run.events(&["opened"])),
    ("requested_shares", |run| run.events(&["shares_wanted"])),
    ("false_shares", |run| run.refusals(&["false_shares"])),
    ("early_shares", |run| run.refusals(&["stray_shares"])),
    ("redealt_keys", |run| {
        run.script.testnet.sealed.map_or(0, |_| run.controller.model.sets.latest_epoch().into())
    }),
    ("snapshot_restarts", |run| run.events(&["resumed"])),
    ("pruned_segments", |run| run.events(&["pruned"])),
    ("resumed_audits", |run| run.audited(|it| (it.read_from > 1).into())),
    ("wipes", |run| run.steps("wipe", |_| true)),
    ("state_syncs", |run| run.events(&["state_synced"])),
    ("false_snapshots", |run| run.refusals(&["false_snapshot"])),
    ("renewed_payloads", |run| run.events(&["renewed"])),
    ("expired_payloads", |run| run.refusals(&["expired_payload"])),
    ("idle_chains", |run| run.script.testnet.tuning.idle_block_time.is_some().into()),
    ("striped_payloads", |run| run.events(&["joined"])),
    ("stripes_dealt_again", |run| run.events(&["dealt_again"])),
    ("false_stripes", |run| run.refusals(&["false_stripe"])),
];

pub struct Run<'a> {
    pub script: &'a Script,
    pub outcome: &'a Outcome,
    pub controller: &'a Controller,
}

fn duration(value: &Value) -> Duration {
    value.as_str().and_then(|text| humantime::parse_duration(text).ok()).unwrap_or_default()
}

impl Run<'_> {
    fn nodes(&self) -> impl Iterator<Item = NodeName> {
        self.controller.model.nodes.keys().copied()
    }

    fn events(&self, events: &[&str]) -> u64 {
        let (model, effects) = (&self.controller.model, &self.controller.effects);
        let correct = self.nodes().filter(|node| model.is_correct(*node));
        correct.flat_map(|node| events.iter().map(move |it| effects.events(node, it))).sum()
    }

    fn refusals(&self, reasons: &[&str]) -> u64 {
        let effects = &self.controller.effects;
        self.nodes().flat_map(|node| reasons.iter().map(move |it| effects.refusals(it, node))).sum()
    }

    /// The steps of one kind that were taken, and that `counts` picks.
    fn steps(&self, kind: &str, counts: fn(&Value) -> bool) -> u64 {
        let taken = self.outcome.steps.iter().filter(|it| it.verdict == Some(Verdict::Pass));
        taken.filter(|it| it.kind == kind && counts(&it.step)).count() as u64
    }

    fn audited(&self, count: fn(&Audit) -> u64) -> u64 {
        self.outcome.audit.as_ref().map_or(0, count)
    }

    fn powers(&self) -> impl Iterator<Item = u64> {
        self.script.testnet.powers.iter().copied()
    }

    fn whole_sets_replaced(&self) -> u64 {
        let sets = &self.controller.model.sets;
        let changes = sets.all().zip(sets.all().skip(1));
        changes.filter(|(old, new)| new.power_of(old.powers.keys()) == 0).count() as u64
    }

    fn byzantine_leavers(&self) -> u64 {
        let (model, sets) = (&self.controller.model, &self.controller.model.sets);
        let has_left = |name: &&NodeName| {
            sets.latest().power(**name) == 0 && sets.all().any(|set| set.power(**name) > 0)
        };
        model.faulty.iter().filter(has_left).count() as u64
    }

    fn longest_timeout(&self) -> Duration {
        let tuning = &self.script.testnet.tuning;
        tuning.propose_timeout.max(tuning.vote_timeout).max(tuning.repair_interval)
    }

    /// The payloads that were finalized, if they had 16 KiB or more on average.
    fn large_payloads(&self) -> u64 {
        let statuses = self.nodes().filter_map(|node| self.controller.validator(node));
        let large = statuses.filter(|it| it.finalized_bytes >= it.finalized_payloads << 14);
        large.map(|it| it.finalized_payloads).max().unwrap_or(0)
    }
}
