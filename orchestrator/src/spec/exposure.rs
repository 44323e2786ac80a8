//! Reads the testnet keys that open its servers to others: `listen`, `allow_hosts` and
//! `allow_origins`.

use std::net::IpAddr;

use amp_nodes::{limits, net::exposure::Exposure};

use super::input::{Field, Problem, Read, quote};

/// What `table` leaves out comes from `base`. Empty text turns a key off again.
pub fn read(table: &Field, base: &Exposure) -> Result<Exposure, Problem> {
    let mut exposure = base.clone();
    if let Some(field) = table.get("listen") {
        exposure.listen = (!is_blank(&field)).then(|| read_address(&field)).transpose()?;
    }
    if let Some(field) = table.get("allow_hosts") {
        exposure.allow_hosts = read_list(&field, "names such as \"testnet.internal\"")?;
    }
    if let Some(field) = table.get("allow_origins") {
        exposure.allow_origins = read_list(&field, "origins such as \"http://localhost:5173\"")?;
    }
    Ok(exposure)
}

fn is_blank(field: &Field) -> bool {
    field.value.as_str().is_some_and(|text| text.trim().is_empty())
}

fn read_address(field: &Field) -> Result<IpAddr, Problem> {
    let hint = "write one such as \"0.0.0.0\" or \"::\", with no port; `port` sets the ports";
    let address = IpAddr::read(field).map_err(|problem| problem.hint(hint))?;
    if address.is_multicast() || address == IpAddr::from([255; 4]) {
        return Err(field.expected("an address of this machine").hint(hint));
    }
    Ok(address.to_canonical())
}

fn read_list<T: TryFrom<String, Error = &'static str>>(
    field: &Field,
    members: &str,
) -> Result<Vec<T>, Problem> {
    let read_member = |field: &Field, text: String| {
        let message = format!("`{}` takes {members}, not {}", field.key(), quote(&text));
        T::try_from(text).map_err(|hint| field.problem(message).hint(hint))
    };
    // `--set` may be given a list as a file would write it.
    let written_out = field.value.as_str().and_then(|text| text.parse::<toml::Value>().ok());
    let list: Vec<T> = match written_out.and_then(|it| it.try_into::<Vec<String>>().ok()) {
        Some(texts) => {
            texts.into_iter().map(|it| read_member(field, it)).collect::<Result<_, _>>()?
        }
        None if is_blank(field) => Vec::new(),
        None => field.each(|member| read_member(member, String::read(member)?))?,
    };
    if list.len() > limits::ALLOWED_NAMES {
        return Err(field.expected(&format!("a list of at most {}", limits::ALLOWED_NAMES)));
    }
    Ok(list)
}
