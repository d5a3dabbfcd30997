//! The `sentinel` lines of a file: what a sentinel is told, and what it has learnt and must not forget.

use redshank_config::HostPort;

use crate::{
    Epoch, GroupOptions, OptionError, Options, SentinelId, Timing,
    terms::{is_ip, parse_address},
};

type Line = Vec<Vec<u8>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Setup {
    pub id: Option<SentinelId>,
    pub epoch: Epoch,
    pub options: Options,
    pub groups: Vec<GroupSetup>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSetup {
    pub name: String,
    pub primary: HostPort,
    pub options: GroupOptions,
    pub config_epoch: Epoch,
    /// The last epoch in which it has voted.
    pub voted_in: Epoch,
    pub replicas: Vec<HostPort>,
    pub sentinels: Vec<(HostPort, Option<SentinelId>)>,
}

/// The cause never quotes a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct SetupError {
    /// The index of the line at fault.
    pub line: usize,
    pub cause: String,
}

impl GroupSetup {
    pub fn new(name: &[u8], primary: HostPort, options: GroupOptions) -> Option<Self> {
        // Hello messages and INFO separate their fields with commas, and events with spaces.
        let is_plain = |name: &&str| !name.contains(|it: char| it == ',' || it.is_whitespace() || it.is_control());
        let name = str::from_utf8(name).ok().filter(is_plain).filter(|name| (1..=255).contains(&name.len()))?.into();
        let (config_epoch, voted_in) = Default::default();
        Some(Self { name, primary, options, config_epoch, voted_in, replicas: Vec::new(), sentinels: Vec::new() })
    }
}

impl Setup {
    /// Reads lines, each without its first word `sentinel`, in any order. A managed sentinel always takes host names.
    pub fn parse<'a>(lines: impl IntoIterator<Item = &'a Line>, is_managed: bool) -> Result<Self, SetupError> {
        let named = |(index, line): (usize, &'a Line)| {
            let name = String::from_utf8_lossy(line.first()?).to_ascii_lowercase();
            Some((index, name, line[1..].iter().map(Vec::as_slice).collect::<Vec<_>>()))
        };
        let mut lines: Vec<_> = lines.into_iter().enumerate().filter_map(named).collect();
        // Options of the whole come first, as they say which addresses are allowed, and then the groups.
        lines.sort_by_key(|(_, name, values)| (values.len() > 1, name != "monitor"));
        let mut setup = Self::default();
        for (line, name, values) in lines {
            setup.read(&name, &values, is_managed).map_err(|cause| SetupError { line, cause })?;
        }
        Ok(setup)
    }

    fn read(&mut self, name: &str, values: &[&[u8]], is_managed: bool) -> Result<(), String> {
        let takes_names = is_managed || self.options.resolve_hostnames;
        let address = |host, port| match parse_address(host, port) {
            Some(address) if takes_names || is_ip(&address.host) => Ok(address),
            Some(_) => Err("a host name needs `sentinel resolve-hostnames yes`"),
            None => Err("the host or the port is not valid"),
        };
        let epoch = |text| Epoch::parse(text).ok_or("the epoch must be a whole number that is not negative");
        let id = |text| SentinelId::parse(text).ok_or("an id must be 40 letters or digits");
        let option_error = |error: OptionError| match error {
            // An unknown word may be a stray password.
            OptionError::Unknown => error.to_string(),
            OptionError::Invalid(_) => format!("{name}: {error}"),
        };
        match (name, values) {
            ("myid", [text]) => self.id = Some(id(text)?),
            ("current-epoch", [text]) => self.epoch = self.epoch.max(epoch(text)?),
            ("monitor", [group, host, port, quorum]) => {
                let mut options = GroupOptions::new(1, &Timing::default());
                options.set("quorum", &[quorum]).map_err(|error| format!("the quorum: {error}"))?;
                let new = GroupSetup::new(group, address(host, port)?, options);
                let new = new.ok_or("a group's name must be one word with no comma")?;
                if self.group(group).is_ok() {
                    return Err("there is already a group with this name".into());
                }
                self.groups.push(new);
            }
            ("monitor", _) => return Err("monitor takes a name, a host, a port and a quorum".into()),
            ("config-epoch", [group, text]) => {
                self.group(group)?.config_epoch = epoch(text)?;
                self.epoch = self.epoch.max(epoch(text)?);
            }
            ("leader-epoch", [group, text]) => self.group(group)?.voted_in = epoch(text)?,
            ("known-replica" | "known-slave", [group, host, port]) => {
                self.group(group)?.replicas.push(address(host, port)?);
            }
            ("known-sentinel", [group, host, port, text @ ..]) if text.len() < 2 => {
                let id = text.first().copied().map(id).transpose()?;
                self.group(group)?.sentinels.push((address(host, port)?, id));
            }
            (_, [value]) => self.options.set(name, value).map_err(option_error)?,
            (_, [group, values @ ..]) => self.group(group)?.options.set(name, values).map_err(option_error)?,
            (_, []) => return Err(option_error(OptionError::Unknown)),
        }
        Ok(())
    }

    fn group(&mut self, name: &[u8]) -> Result<&mut GroupSetup, &'static str> {
        let found = self.groups.iter_mut().find(|group| group.name.as_bytes() == name);
        found.ok_or("no `sentinel monitor` line has this group's name")
    }

    /// Lines that [`Setup::parse`], Redis and Valkey read back. Options at their defaults are left out.
    pub fn lines(&self) -> Vec<Line> {
        let line = |words: &[&dyn ToString]| words.iter().map(|word| word.to_string().into_bytes()).collect::<Line>();
        let mut lines: Vec<Line> = self.id.iter().map(|id| line(&[&"myid", id])).collect();
        lines.push(line(&[&"current-epoch", &self.epoch]));
        let usual = Options::default().values();
        let changed = self.options.values().into_iter().filter(|option| !usual.contains(option));
        lines.extend(changed.map(|(name, value)| vec![name.into(), value]));
        let usual = GroupOptions::new(1, &Timing::default()).values();
        for GroupSetup { name, primary, options, config_epoch, voted_in, replicas, sentinels } in &self.groups {
            lines.push(line(&[&"monitor", name, &primary.host, &primary.port, &options.quorum]));
            let changed = options.values().into_iter().filter(|option| !usual.contains(option));
            lines.extend(changed.map(|(option, values)| [line(&[&option, name]), values].concat()));
            lines.extend([line(&[&"config-epoch", name, config_epoch]), line(&[&"leader-epoch", name, voted_in])]);
            lines.extend(replicas.iter().map(|it| line(&[&"known-replica", name, &it.host, &it.port])));
            for (address, id) in sentinels {
                let mut known = line(&[&"known-sentinel", name, &address.host, &address.port]);
                known.extend(id.map(|id| id.as_str().into()));
                lines.push(known);
            }
        }
        lines
    }

    /// Only what has been learnt, for a state file beside a configuration that is never written. It holds no secret.
    pub fn learnt(mut self) -> Self {
        self.options = Options::default();
        for group in &mut self.groups {
            group.options = GroupOptions::new(group.options.quorum, &Timing::default());
        }
        self
    }

    /// Takes up what a state file says of the groups that are still configured.
    pub fn recall(&mut self, learnt: Self) {
        (self.id, self.epoch) = (self.id.or(learnt.id), self.epoch.max(learnt.epoch));
        for known in learnt.groups {
            if let Ok(group) = self.group(known.name.as_bytes()) {
                *group = GroupSetup { options: group.options.clone(), ..known };
            }
        }
    }
}
