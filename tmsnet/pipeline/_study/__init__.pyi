from ._detect import is_study as is_study
from ._options import GroupOptions as GroupOptions
from ._result import StudyResult as StudyResult
from ._result import load_study as load_study
from ._run import run_study as run_study
from ._template import study_template as study_template
