//! The body of `GET /validators`: the set of one epoch.

use amp::{
    crypto::{PublicKey, Signature},
    epochs::{Epoch, Epochs},
    limits,
    types::{Dealing, EpochNumber, Height, NodeName},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Which epoch is asked for. With neither, it is that of the height in progress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct EpochQuery {
    /// A height, up to 16 past the last that is decided.
    pub height: Option<u64>,
    /// An epoch that has been adopted, whether or not it has begun.
    pub epoch: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ValidatorsView {
    #[schema(value_type = u32)]
    pub epoch: EpochNumber,
    /// The first height at which this set votes.
    pub from_height: u64,
    pub f: u64,
    /// Those with power. A validator that only follows is not listed.
    pub validators: Vec<MemberView>,
    /// The height that ended the handoff to this set. It is null until then, and 0 for epoch 0.
    pub handoff_height: Option<u64>,
    /// The set's shares of the sealing key, each masked for its holder. Epoch 0 has its own in the
    /// genesis, and a chain that takes no sealed transactions has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub dealing: Option<Dealing>,
    /// The operator's, on `epoch`, `f`, `validators` and `dealing`. It is null for epoch 0.
    #[schema(value_type = Option<String>)]
    pub signature: Option<Signature>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct MemberView {
    #[schema(value_type = String)]
    pub name: NodeName,
    #[schema(value_type = String)]
    pub key: PublicKey,
    pub power: u64,
}

impl ValidatorsView {
    /// The error says why a validator that has decided only `decided` cannot tell.
    pub(super) fn find(
        query: EpochQuery,
        epochs: &Epochs,
        decided: Height,
    ) -> Result<Self, String> {
        let (latest, horizon) = (epochs.latest().number, decided + limits::EPOCH_DELAY_HEIGHTS);
        let epoch: &Epoch = match (query.epoch, query.height.unwrap_or(decided + 1)) {
            (Some(number), _) => epochs.get(number).ok_or_else(|| {
                format!("epoch {number} is not adopted here; the latest is epoch {latest}")
            })?,
            (None, height) if height <= horizon || epochs.is_fixed() => epochs.at(height),
            (None, height) => {
                return Err(format!(
                    "the set of height {height} is not known here yet; it is up to height {horizon}"
                ));
            }
        };
        let members = epoch.validators.members.iter();
        let members =
            members.map(|it| MemberView { name: it.id.into(), key: it.key, power: it.power });
        Ok(Self {
            epoch: epoch.number,
            from_height: epoch.from_height,
            f: epoch.validators.faulty_power,
            validators: members.collect(),
            handoff_height: epochs.handoff_height(epoch.number),
            dealing: epoch.change.as_ref().and_then(|it| it.dealing.clone()),
            signature: epoch.change.as_ref().map(|it| it.signature),
        })
    }
}
