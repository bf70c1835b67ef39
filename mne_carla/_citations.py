"""The papers that docstrings and methods paragraphs cite, by the way that a sentence cites them."""

CITATIONS = {
    "Huang et al., 2024": (
        "Huang H, Ojeda Valencia G, Gregg NM, et al. (2024). CARLA: Adjusted common average "
        "referencing for cortico-cortical evoked potential data. Journal of Neuroscience Methods "
        "407, 110153. https://doi.org/10.1016/j.jneumeth.2024.110153"
    ),
    "Huang et al., 2025": (
        "Huang H, Adkinson JA, Jensen MA, et al. (2025). Proper reference selection and "
        "re-referencing to mitigate bias in single pulse electrical stimulation data. Journal of "
        "Neuroscience Methods 419, 110461. https://doi.org/10.1016/j.jneumeth.2025.110461"
    ),
    "Li et al., 2018": (
        "Li G, Jiang S, Paraskevopoulou SE, et al. (2018). Optimal referencing for "
        "stereo-electroencephalographic (SEEG) recordings. NeuroImage 183, 327–335. "
        "https://doi.org/10.1016/j.neuroimage.2018.08.020"
    ),
    "Parish et al., 2023": (
        "Parish GM, Michelmann S, Hanslmayr S (2023). How should I re-reference my intracranial "
        "EEG data? In Axmacher N (ed.), Intracranial EEG: A Guide for Cognitive Neuroscientists. "
        "Springer, Cham. https://doi.org/10.1007/978-3-031-20910-9"
    ),
    "Miller et al., 2023": (
        "Miller KJ, Müller K-R, Valencia GO, et al. (2023). Canonical Response Parameterization: "
        "Quantifying the structure of responses to single-pulse intracranial electrical brain "
        "stimulation. PLoS Computational Biology 19(5), e1011105. "
        "https://doi.org/10.1371/journal.pcbi.1011105"
    ),
    "Miller et al., 2021": (
        "Miller KJ, Müller K-R, Hermes D (2021). Basis profile curve identification to understand "
        "electrical stimulation effects in human brain networks. PLoS Computational Biology 17(9), "
        "e1008710. https://doi.org/10.1371/journal.pcbi.1008710"
    ),
    "Huang et al., 2023": (
        "Huang H, Gregg NM, Ojeda Valencia G, et al. (2023). Electrical stimulation of temporal "
        "and limbic circuitry produces distinct responses in human ventral temporal cortex. "
        "Journal of Neuroscience 43, 4434–4447. https://doi.org/10.1523/JNEUROSCI.1325-22.2023"
    ),
    "Barborica et al., 2022": (
        "Barborica A, Oane I, Donos C, et al. (2022). Imaging the effective networks associated "
        "with cortical function through intracranial high-frequency stimulation. Human Brain "
        "Mapping 43(5), 1657–1675. https://doi.org/10.1002/hbm.25749"
    ),
}
