"""The job runs on this machine's cores, with neither Beam nor Spark."""

from shardsample.files import run_locally
from shardsample_jobs.console import Progress
from shardsample_jobs.job import Job
from shardsample_jobs.settings import Settings


def run(settings: Settings) -> None:
    """Run the job, and show its outcome."""
    job = Job(settings)
    with job.running():
        result = run_locally(job.plan, settings.workers, job.to, Progress, may_fork=True)
        outcome = job.publish(result)
    outcome.show()
