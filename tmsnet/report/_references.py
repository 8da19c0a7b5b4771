"""The works that a methods paragraph can cite."""

# By topic: the citation in the text, and the full reference.
_WORKS = {
    "mne": (
        "Gramfort et al., 2013",
        "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and EEG data analysis with "
        "MNE-Python. Frontiers in Neuroscience 7, 267.",
    ),
    "published": (
        "Petrichella, 2016",
        "Petrichella S (2016). Signal processing techniques and brain imaging in TMS EEG signals. "
        "Doctoral thesis, Università Campus Bio-Medico di Roma.",
    ),
    "decay-rule": (
        "Cecotti, 2012",
        "Cecotti F (2012). Metodi adattativi per la rimozione di artefatti TMS dal segnale EEG. "
        "Master's thesis, Università di Padova.",
    ),
    "coil-reference": (
        "Boada Gardenyes, 2017",
        "Boada Gardenyes G (2017). Correction of TMS-evoked artifacts in the EEG. Bachelor's "
        "thesis, OTH Regensburg.",
    ),
    "artifact-quality": (
        "Saladini and Turchiarulo, 2025",
        "Saladini SB, Turchiarulo L (2025). Analisi e caratterizzazione dell'artefatto da "
        "Stimolazione Magnetica Transcranica sul segnale Elettroencefalografico. Master's thesis, "
        "Politecnico di Torino.",
    ),
    "late-response": (
        "Santos, 2012",
        "Santos MIFS (2012). Quantification of the TMS-EEG response in epilepsy. Master's thesis, "
        "Universidade Nova de Lisboa.",
    ),
    "spline": (
        "Perrin et al., 1989",
        "Perrin F, Pernier J, Bertrand O, Echallier JF (1989). Spherical splines for scalp "
        "potential and current density mapping. Electroencephalography and Clinical "
        "Neurophysiology 72, 184–187.",
    ),
    "ica": (
        "Rogasch et al., 2017",
        "Rogasch NC, Sullivan C, Thomson RH, et al. (2017). Analysing concurrent transcranial "
        "magnetic stimulation and electroencephalographic data: a review and introduction to the "
        "open-source TESA software. NeuroImage 147, 934–951.",
    ),
    "sound": (
        "Mutanen et al., 2018",
        "Mutanen TP, Metsomaa J, Liljander S, Ilmoniemi RJ (2018). Automatic and robust noise "
        "suppression in EEG and MEG: the SOUND algorithm. NeuroImage 166, 135–151.",
    ),
    "ssp-sir": (
        "Mutanen et al., 2016",
        "Mutanen TP, Kukkonen M, Nieminen JO, et al. (2016). Recovering TMS-evoked EEG responses "
        "masked by muscle artifacts. NeuroImage 139, 157–166.",
    ),
    "pcist": (
        "Comolatti et al., 2019",
        "Comolatti R, et al. (2019). A fast and general method to empirically estimate the "
        "complexity of brain responses to transcranial and intracranial stimulations. Brain "
        "Stimulation 12, 1280–1289.",
    ),
    "scd": (
        "Casali et al., 2010",
        "Casali AG, et al. (2010). General indices to characterize the electrical response of the "
        "cerebral cortex to TMS. NeuroImage. doi:10.1016/j.neuroimage.2009.09.026",
    ),
    "pci": (
        "Casali et al., 2013",
        "Casali AG, Gosseries O, Rosanova M, et al. (2013). A theoretically based index of "
        "consciousness independent of sensory processing and behavior. Science Translational "
        "Medicine 5, 198ra105.",
    ),
    "fsaverage": (
        "Fischl et al., 1999",
        "Fischl B, Sereno MI, Tootell RBH, Dale AM (1999). High-resolution intersubject averaging "
        "and a coordinate system for the cortical surface. Human Brain Mapping 8, 272–284.",
    ),
    "coil-field": (
        "Stenroos and Koponen, 2019",
        "Stenroos M, Koponen LM (2019). Real-time computation of the TMS-induced electric field "
        "in a realistic head model. NeuroImage, 116159. doi:10.1016/j.neuroimage.2019.116159",
    ),
    "desikan": (
        "Desikan et al., 2006",
        "Desikan RS, Ségonne F, Fischl B, et al. (2006). An automated labeling system for "
        "subdividing the human cerebral cortex on MRI scans into gyral based regions of interest. "
        "NeuroImage 31, 968–980.",
    ),
    "sLORETA": (
        "Pascual-Marqui, 2002",
        "Pascual-Marqui RD (2002). Standardized low-resolution brain electromagnetic tomography "
        "(sLORETA): technical details. Methods and Findings in Experimental and Clinical "
        "Pharmacology 24 (Suppl D), 5–12.",
    ),
    "eLORETA": (
        "Pascual-Marqui et al., 2011",
        "Pascual-Marqui RD, Lehmann D, Koukkou M, et al. (2011). Assessing interactions in the "
        "brain with exact low-resolution electromagnetic tomography. Philosophical Transactions of "
        "the Royal Society A 369, 3768–3784.",
    ),
    "MNE": (
        "Hämäläinen and Ilmoniemi, 1994",
        "Hämäläinen MS, Ilmoniemi RJ (1994). Interpreting magnetic fields of the brain: minimum "
        "norm estimates. Medical & Biological Engineering & Computing 32, 35–42.",
    ),
    "dSPM": (
        "Dale et al., 2000",
        "Dale AM, Liu AK, Fischl BR, et al. (2000). Dynamic statistical parametric mapping: "
        "combining fMRI and MEG for high-resolution imaging of cortical activity. "
        "Neuron 26, 55–67.",
    ),
    "beamformer": (
        "Hui et al., 2010",
        "Hui HB, et al. (2010). Identifying true cortical interactions in MEG using the nulling "
        "beamformer. NeuroImage 49, 3161–3174.",
    ),
    "pdc": (
        "Baccalá and Sameshima, 2001",
        "Baccalá LA, Sameshima K (2001). Partial directed coherence: a new concept in neural "
        "structure determination. Biological Cybernetics 84, 463–474.",
    ),
    "kalman": (
        "Wilke et al., 2008",
        "Wilke C, Ding L, He B (2008). Estimation of time-varying connectivity patterns through "
        "the use of an adaptive directed transfer function. IEEE Transactions on Biomedical "
        "Engineering 55, 2557–2564.",
    ),
    "glkf": (
        "Milde et al., 2010",
        "Milde T, Leistritz L, Astolfi L, et al. (2010). A new Kalman filter approach for the "
        "estimation of high-dimensional time-variant multivariate AR models and its application in "
        "analysis of laser-evoked brain potentials. NeuroImage 50, 960–969.",
    ),
    "stok": (
        "Pascucci et al., 2020",
        "Pascucci D, Rubega M, Plomp G (2020). Modeling time-varying brain networks with a "
        "self-tuning optimized Kalman filter. PLoS Computational Biology 16, e1007566.",
    ),
    "propagation": (
        "Massimini et al., 2005",
        "Massimini M, Ferrarelli F, Huber R, et al. (2005). Breakdown of cortical effective "
        "connectivity during sleep. Science 309, 2228–2232.",
    ),
    "time-reversal": (
        "Haufe et al., 2013",
        "Haufe S, Nikulin VV, Müller K-R, Nolte G (2013). A critical assessment of connectivity "
        "measures for EEG data: a simulation study. NeuroImage 64, 120–133.",
    ),
    "max": (
        "Nichols and Holmes, 2002",
        "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for functional "
        "neuroimaging: a primer with examples. Human Brain Mapping 15, 1–25.",
    ),
    "cluster": (
        "Maris and Oostenveld, 2007",
        "Maris E, Oostenveld R (2007). Nonparametric statistical testing of EEG- and MEG-data. "
        "Journal of Neuroscience Methods 164, 177–190.",
    ),
}
_WORKS["dtf"] = _WORKS["kalman"]  # one paper gave the adaptive DTF and its Kalman filter


class Citations:
    """Cites works by topic, and remembers which were cited."""

    def __init__(self) -> None:
        self._cited: set[str] = set()

    def __call__(self, topic: str) -> str:
        """The citation, with a space before it. A topic without a work gives nothing."""
        if topic not in _WORKS:
            return ""
        citation, reference = _WORKS[topic]
        self._cited.add(reference)
        return f" ({citation})"

    @property
    def references(self) -> list[str]:
        return sorted(self._cited)
