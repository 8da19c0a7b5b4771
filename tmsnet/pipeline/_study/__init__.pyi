from .design.starter_file import study_template as study_template
from .detect import is_study as is_study
from .result import StudyResult as StudyResult
from .result import load_study as load_study
from .run import run_study as run_study
