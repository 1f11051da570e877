"""How much memory the data sets of a job take, and the refusal of a job that cannot fit."""

from mcjax._util import memory
from mcjax.diagnostics.summary import COLUMNS
from mcjax.engine.draws.kept import ASSUMED_STATISTICS
from mcjax.engine.many.job import Job
from mcjax.engine.many.sampling import lengths

# The draws that a worker has in hand take at most about so many bytes, and those of all workers at
# most this share of memory.
WORKING_BYTES, WORKING_SHARE = 2**27, 0.1
WAYS_OUT = f"{memory.KEEP_LESS}; or pass fewer data sets to each call."


class Sizes:
    """The memory that a job needs.

    Attributes:
        room: the bytes that its results may take, as the draws of `sample` may.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._limit = job, memory.limit()
        self.room = memory.DRAWS_SHARE * self._limit
        self._recorded = job.call.recorder.layout.size
        self._itemsize = job.call.init.itemsize

    def require_room(self) -> None:
        """Refuse a job whose results cannot fit, unless it is to stop on time anyway."""
        job = self._job
        if job.goal.max_seconds is None:
            what, least = f"The results of {job.count:,} data sets", job.count * self._least_kept()
            memory.require_room(what, least, self.room, "memory", WAYS_OUT)

    def most_at_a_time(self, num_workers: int = 1) -> int:
        """How many data sets a worker may have in hand, were they all to need the most draws."""
        job = self._job
        width = job.call.model.layout.size + self._recorded + ASSUMED_STATISTICS
        each = job.num_chains * lengths(job.goal, job.num_chains)[-1] * width * self._itemsize
        return int(min(WORKING_BYTES, WORKING_SHARE * self._limit / num_workers) // each)

    def _least_kept(self) -> int:
        """The bytes that the result of a data set takes if it passes the first check."""
        job, size = self._job, self._job.call.model.layout.size
        # `Result.extend` needs the metric, and the chains' first positions and last states.
        to_go_on = (size + 3 * job.num_chains) * size * self._itemsize
        if not job.call.settings.keep_draws:
            return to_go_on + 8 * self._recorded * len(COLUMNS)
        num_draws = job.num_chains * lengths(job.goal, job.num_chains)[0]
        return to_go_on + num_draws * (self._recorded + ASSUMED_STATISTICS) * self._itemsize
