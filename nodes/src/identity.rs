//! Who a node is, and on which chain.

use std::sync::Arc;

use amp::{
    app::{self, Application},
    crypto::{SecretKey, Signature},
    sealing::{OpeningJob, OpeningResult},
    types::{NodeName, Payload, ValidatorId},
    verifier::{Signer, Verifier},
};

#[derive(Clone)]
pub struct Identity {
    pub name: NodeName,
    pub key: SecretKey,
    /// The operator's word for the key, if this is a validator that is not in the genesis.
    pub enrolment: Option<Signature>,
    pub verifier: Verifier,
    pub app: Arc<dyn Application>,
}

impl Identity {
    pub(crate) fn signer(&self) -> Signer {
        Signer::new(ValidatorId(self.name.index), self.key.clone(), self.verifier.clone())
    }

    /// The paper's validPayload, under this chain's application.
    pub fn is_valid(&self, payload: &Payload) -> bool {
        app::valid_payload(&*self.app, self.verifier.genesis(), payload).is_ok()
    }

    /// Does a job of opening, with this validator's key shares.
    pub fn open(&self, job: OpeningJob) -> OpeningResult {
        job.run(ValidatorId(self.name.index), &self.key)
    }
}
