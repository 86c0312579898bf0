//! Telling a webhook that a run has failed. The message names the run, and holds nothing of its data.

use std::sync::Arc;
use std::time::Duration;

use reqwest::redirect::Policy;
use serde_json::{Value, json};
use tarn_catalog::{ConnectionKind, Id, Object};

use crate::commands::connections::{WEBHOOK_TOKEN, WEBHOOK_URL};
use crate::err;
use crate::error::Result;
use crate::session::{Act, Warehouse};
use crate::system::runs::JobRun;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Before the second try, and the third.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];

pub(super) async fn notify(warehouse: &Arc<Warehouse>, job: &Object, run: &JobRun) {
    let Some(connection) = job.as_job().and_then(|job| job.on_failure) else { return };
    let (name, id) = (&run.run_name, run.period.run_id);
    let message =
        json!({"event_type": "jobs.on_failure", "job": {"job_id": job.id, "name": name}, "run": {"run_id": id}});
    let failure = post(warehouse, job.owner, connection, &message).await.err();
    failure.iter().for_each(|error| tracing::warn!(%error, job = name, "could not tell of a failed run"));
    let owner =
        warehouse.services.metastore.snapshot().principal(job.owner).map(|it| it.name.clone()).unwrap_or_default();
    let act = Act { service: "jobs", action: "notify", parameters: json!({"job": name, "run_id": id.to_string()}) };
    warehouse.audit(Some(job.owner), &owner, None, act, failure.as_ref());
}

async fn post(warehouse: &Warehouse, owner: Id, connection: Id, message: &Value) -> Result<()> {
    let catalog = warehouse.services.metastore.snapshot();
    let frame = warehouse.frame_as(catalog.clone(), catalog.identity(owner)?, None);
    let options = frame.connection_options(catalog.object(connection)?, ConnectionKind::Webhook)?;
    let failed = |error: reqwest::Error| err!(IoError, "the webhook could not be reached: {}", error.without_url());
    let client = reqwest::Client::builder().redirect(Policy::none()).timeout(TIMEOUT).build().map_err(failed)?;
    let mut pauses = PAUSES.into_iter();
    loop {
        let request = client.post(options.get(WEBHOOK_URL).map_or("", String::as_str)).json(message);
        let error = match options
            .get(WEBHOOK_TOKEN)
            .into_iter()
            .fold(request, |it, token| it.bearer_auth(token))
            .send()
            .await
        {
            Ok(answer) if answer.status().is_success() => return Ok(()),
            Ok(answer) => err!(IoError, "the webhook answered {}", answer.status()),
            Err(error) => failed(error),
        };
        tokio::time::sleep(pauses.next().ok_or(error)?).await;
    }
}
