"""Opens a subject folder, tmsnet's or FreeSurfer's."""

from tmsnet._core.files import StrPath
from tmsnet._core.options import suggest
from tmsnet.errors import InputError
from tmsnet.head._head import MANIFEST, Head, open_head, subject_folder


def load_head(subject: str, subjects_dir: StrPath) -> Head:
    """Open a head that tmsnet built, or a FreeSurfer subject.

    A FreeSurfer subject is only read. Its cortex is resampled to the template's mesh, and the
    result is kept in the cache as the subject `<subject>-ico5`; `Head.save` copies it elsewhere.

    Parameters
    ----------
    subject
        The name of the subject folder.
    subjects_dir
        The folder that holds it.

    Returns
    -------
    Head
        Its `warnings` say how well it fits the person.

    Raises
    ------
    InputError
        If there is no such subject, its files are damaged or from a newer tmsnet, or a FreeSurfer
        subject is unfinished or has BEM surfaces that are not nested around its cortex.
    """
    folder = subject_folder(subject, subjects_dir)
    if not folder.is_dir():
        others = sorted(path.parent.name for path in folder.parent.glob("*/surf"))
        hint = suggest(subject, others) if others else "Check the subjects folder."
        raise InputError(f"There is no subject '{subject}' in {folder.parent}. {hint}")
    if (folder / MANIFEST).exists():
        return open_head(folder)
    from tmsnet.head._freesurfer import import_subject  # SimpleITK is slow to import

    return import_subject(folder)
