from ._run import load as load
from ._run import run as run
from ._settings import Settings as Settings
from ._study import StudyResult as StudyResult
