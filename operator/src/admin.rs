//! Calls to one server's admin API. Each is authenticated and has a deadline.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use futures::Stream;
use redshank_proto::v1::{
    ApplyConfigRequest, ApplyConfigResponse, AppointRequest, AssignSlotsRequest, BaseRequest, BaseResponse,
    CheckConfigRequest, ConfigProblem, CutOverMode, CutOverRequest, FailoverRequest, FollowRequest, ForceQuorumRequest,
    ForgetRequest, GetClusterRequest, GetClusterResponse, GetHotKeysRequest, GetHotKeysResponse, GetStatusRequest,
    GetTopRequest, GetTopResponse, LoadRequest, MeasureSlotsRequest, MeetRequest, MoveSlotsRequest, ReplicateRequest,
    RestoreSettingsRequest, SaveRequest, SetQuorumMemberRequest, SetRosterRequest, SnapshotRequest, SnapshotResponse,
    Status, StreamPoint, SwitchoverRequest, TailRequest, TailResponse, WatchStatusRequest, WatchStatusResponse,
    admin_client::AdminClient, archive_client::ArchiveClient, cluster_client::ClusterClient, data_client::DataClient,
};
use tonic::{
    Code, Request, Response, Streaming,
    metadata::AsciiMetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

const QUICK: Duration = Duration::from_secs(3);
/// A sentinel gives an election or a switchover 15 s.
const ELECTION: Duration = Duration::from_secs(20);
const MEASURE: Duration = Duration::from_secs(120);
/// A server makes a system call for each frame of a stream.
const MAX_FRAME: u32 = 256 << 10;
const PING: Duration = Duration::from_secs(2);
const SAVE: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum AdminError {
    #[error("it does not answer")]
    Unavailable,
    #[error("it does not accept the admin token")]
    Token,
    #[error("{0}")]
    Failed(String),
}

impl From<tonic::Status> for AdminError {
    fn from(status: tonic::Status) -> Self {
        match status.code() {
            // A connection that breaks during a call gives Unknown.
            Code::Unavailable | Code::Unknown | Code::Cancelled | Code::DeadlineExceeded => Self::Unavailable,
            Code::Unauthenticated => Self::Token,
            _ => Self::Failed(status.message().to_owned()),
        }
    }
}

/// What a member's certificate is checked against.
#[derive(Clone, PartialEq)]
pub struct Trust {
    pub authorities: Vec<u8>,
    pub name: String,
}

/// A call that changes a node of a Cluster.
#[derive(Clone, Debug, PartialEq)]
pub enum ClusterCall {
    Meet(MeetRequest),
    AssignSlots(AssignSlotsRequest),
    Replicate(ReplicateRequest),
    Forget(ForgetRequest),
    Failover(FailoverRequest),
    MoveSlots(MoveSlotsRequest),
}

#[derive(Clone)]
pub struct Admin {
    cluster: ClusterClient<Channel>,
    client: AdminClient<Channel>,
    data: DataClient<Channel>,
    archive: ArchiveClient<Channel>,
    /// The deadline of a call that does no real work.
    quick: Duration,
    authorization: AsciiMetadataValue,
}

impl Admin {
    /// Connects at the first call.
    pub fn new(address: SocketAddr, token: &[u8], trust: Option<&Trust>) -> Result<Self, AdminError> {
        Self::with_deadline(address, token, trust, QUICK)
    }

    /// For a Job, which has more to lose by giving up than by waiting.
    pub fn patient(address: SocketAddr, token: &[u8], trust: Option<&Trust>) -> Result<Self, AdminError> {
        Self::with_deadline(address, token, trust, 10 * QUICK)
    }

    fn with_deadline(
        address: SocketAddr,
        token: &[u8],
        trust: Option<&Trust>,
        quick: Duration,
    ) -> Result<Self, AdminError> {
        let header = [b"Bearer ", token.strip_suffix(b"\n").unwrap_or(token)].concat();
        let mut authorization = AsciiMetadataValue::try_from(header).map_err(|_| AdminError::Token)?;
        authorization.set_sensitive(true);
        let scheme = if trust.is_some() { "https" } else { "http" };
        let mut endpoint =
            Endpoint::from_shared(format!("{scheme}://{address}")).map_err(|_| AdminError::Unavailable)?;
        if let Some(Trust { authorities, name }) = trust {
            let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authorities)).domain_name(name);
            endpoint = endpoint.tls_config(tls.timeout(quick)).map_err(|_| AdminError::Unavailable)?;
        }
        // Pings end a watch or a long call soon after its server's node dies.
        let endpoint = endpoint.connect_timeout(quick).http2_keep_alive_interval(PING).keep_alive_timeout(quick);
        // A stream that has outlived its client counts as idle.
        let channel = endpoint.keep_alive_while_idle(true).max_frame_size(MAX_FRAME).connect_lazy();
        let (cluster, data) = (ClusterClient::new(channel.clone()), DataClient::new(channel.clone()));
        let archive = ArchiveClient::new(channel.clone());
        Ok(Self { cluster, data, archive, client: AdminClient::new(channel), quick, authorization })
    }

    pub async fn snapshot(&self, point: SnapshotRequest) -> Result<Streaming<SnapshotResponse>, AdminError> {
        within(self.quick, self.data.clone().snapshot(self.request(point))).await
    }

    pub async fn tail(&self, from: Option<StreamPoint>) -> Result<Streaming<TailResponse>, AdminError> {
        within(self.quick, self.archive.clone().tail(self.request(TailRequest { from }))).await
    }

    pub async fn base(&self, reached: StreamPoint) -> Result<Streaming<BaseResponse>, AdminError> {
        within(self.quick, self.archive.clone().base(self.request(BaseRequest { reached: Some(reached) }))).await
    }

    /// It takes as long as the files do. The server gives up on a stream that stalls.
    pub async fn load(&self, parts: impl Stream<Item = LoadRequest> + Send + 'static) -> Result<u64, AdminError> {
        Ok(self.data.clone().load(self.request(parts)).await?.into_inner().keys)
    }

    pub async fn follow(&self, request: &FollowRequest) -> Result<(), AdminError> {
        within(ELECTION, self.data.clone().follow(self.request(request.clone()))).await.map(drop)
    }

    pub async fn cut_over(&self, mode: CutOverMode) -> Result<(), AdminError> {
        within(SAVE, self.data.clone().cut_over(self.request(CutOverRequest { mode: mode.into() }))).await.map(drop)
    }

    pub async fn status(&self) -> Result<Status, AdminError> {
        let reply = within(self.quick, self.client.clone().get_status(self.request(GetStatusRequest {}))).await?;
        Ok(reply.status.unwrap_or_default())
    }

    pub async fn check_config(&self, text: &str, users: &str) -> Result<Vec<ConfigProblem>, AdminError> {
        let request = self.request(CheckConfigRequest { text: text.to_owned(), users: users.to_owned() });
        Ok(within(self.quick, self.client.clone().check_config(request)).await?.problems)
    }

    pub async fn save(&self) -> Result<(), AdminError> {
        within(SAVE, self.client.clone().save(self.request(SaveRequest {}))).await.map(drop)
    }

    pub async fn watch(&self) -> Result<Streaming<WatchStatusResponse>, AdminError> {
        within(self.quick, self.client.clone().watch_status(self.request(WatchStatusRequest {}))).await
    }

    pub async fn apply_config(&self, text: &str) -> Result<ApplyConfigResponse, AdminError> {
        let request = self.request(ApplyConfigRequest { text: text.to_owned() });
        within(self.quick, self.client.clone().apply_config(request)).await
    }

    pub async fn restore_settings(&self) -> Result<(), AdminError> {
        within(self.quick, self.client.clone().restore_settings(self.request(RestoreSettingsRequest {})))
            .await
            .map(drop)
    }

    pub async fn top(&self, count: u32) -> Result<GetTopResponse, AdminError> {
        within(SAVE, self.client.clone().get_top(self.request(GetTopRequest { count }))).await
    }

    pub async fn hot_keys(&self, count: u32, seconds: u32) -> Result<GetHotKeysResponse, AdminError> {
        let request = GetHotKeysRequest { count, milliseconds: seconds * 1000 };
        within(SAVE, self.client.clone().get_hot_keys(self.request(request))).await
    }

    pub async fn set_roster(&self, roster: &SetRosterRequest) -> Result<(), AdminError> {
        within(self.quick, self.client.clone().set_roster(self.request(roster.clone()))).await.map(drop)
    }

    pub async fn switchover(&self, request: &SwitchoverRequest) -> Result<(), AdminError> {
        within(ELECTION, self.client.clone().switchover(self.request(request.clone()))).await.map(drop)
    }

    pub async fn appoint(&self, request: &AppointRequest) -> Result<(), AdminError> {
        within(ELECTION, self.client.clone().appoint(self.request(request.clone()))).await.map(drop)
    }

    pub async fn set_quorum_member(&self, request: &SetQuorumMemberRequest) -> Result<(), AdminError> {
        within(self.quick, self.client.clone().set_quorum_member(self.request(request.clone()))).await.map(drop)
    }

    pub async fn force_quorum(&self) -> Result<(), AdminError> {
        within(self.quick, self.client.clone().force_quorum(self.request(ForceQuorumRequest {}))).await.map(drop)
    }

    pub async fn cluster(&self) -> Result<GetClusterResponse, AdminError> {
        within(self.quick, self.cluster.clone().get_cluster(self.request(GetClusterRequest {}))).await
    }

    pub async fn measure_slots(&self) -> Result<BTreeMap<u32, u64>, AdminError> {
        let reply = within(MEASURE, self.cluster.clone().measure_slots(self.request(MeasureSlotsRequest {}))).await?;
        Ok(reply.bytes.into_iter().collect())
    }

    pub async fn call(&self, call: &ClusterCall) -> Result<(), AdminError> {
        let mut node = self.cluster.clone();
        match call.clone() {
            ClusterCall::Meet(it) => within(self.quick, node.meet(self.request(it))).await.map(drop),
            ClusterCall::AssignSlots(it) => within(self.quick, node.assign_slots(self.request(it))).await.map(drop),
            ClusterCall::Replicate(it) => within(self.quick, node.replicate(self.request(it))).await.map(drop),
            ClusterCall::Forget(it) => within(self.quick, node.forget(self.request(it))).await.map(drop),
            ClusterCall::Failover(it) => within(ELECTION, node.failover(self.request(it))).await.map(drop),
            ClusterCall::MoveSlots(it) => within(self.quick, node.move_slots(self.request(it))).await.map(drop),
        }
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("authorization", self.authorization.clone());
        request
    }
}

async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = Result<Response<T>, tonic::Status>>,
) -> Result<T, AdminError> {
    let reply = tokio::time::timeout(deadline, call).await.map_err(|_| AdminError::Unavailable)?;
    Ok(reply?.into_inner())
}
