//! Tries to change the validator set without the operator. At each height it sends the others
//! three changes, and attests one of them: one that it has signed itself, the operator's last as it
//! was, and the operator's last under the next epoch's number.

use std::sync::Arc;

use amp::{
    crypto::Signed,
    effect::Refusal,
    gossip::Message,
    types::{Change, Height, Member, Report, Role, ValidatorSet},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    provokes: Some(Refusal::InvalidChange),
    needs_epochs: true,
    ..Spec::new("forge-change", Role::Validator, |_| Box::<ForgeChange>::default())
};

#[derive(Default)]
struct ForgeChange {
    /// The last height at which it sent them, and those that it sent.
    height: Height,
    forgeries: Vec<Arc<Signed<Change>>>,
}

fn forgeries(context: &AdversaryContext) -> Vec<Arc<Signed<Change>>> {
    let (key, latest) = (&context.identity.key, context.epochs.latest());
    let (epoch, chain) = (latest.number + 1, &context.identity.verifier.genesis().chain_id);
    let alone = Member { id: context.me(), key: key.public(), power: 1 };
    let validators = ValidatorSet { faulty_power: 0, members: vec![alone] };
    let mut all = vec![Arc::new(key.sign(chain, Change { epoch, validators, dealing: None }))];
    if let Some(genuine) = &latest.change {
        let statement = Change { epoch, ..genuine.statement.clone() };
        all.extend([genuine.clone(), Arc::new(Signed { statement, signature: genuine.signature })]);
    }
    all
}

impl Adversary for ForgeChange {
    fn tick(&mut self, context: &mut AdversaryContext) {
        if self.height < context.position.0 {
            (self.height, self.forgeries) = (context.position.0, forgeries(context));
            for forgery in &self.forgeries {
                context.send_byzantine(context.peers.to_vec(), Message::Change(forgery.clone()));
            }
        }
    }

    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        context.rewrite_report(outgoing, |height, honest| {
            let turn = height as usize % self.forgeries.len().max(1);
            Report { change: self.forgeries.get(turn).cloned(), ..honest }
        });
    }
}
