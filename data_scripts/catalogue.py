"""Where each data set comes from, by its path in the data folder."""

from functools import partial
from pathlib import Path

from data_scripts import cells, classification, shapes, studies
from data_scripts.build import DataSet
from data_scripts.download import Source, github

_paper = partial(
    github, "Zeng-Cheng/gradient_bridged_posterior_code_for_paper", "8dbdd24fa0aa73bba7994d66f4d2e5e5795305e4"
)
_bbknnr = partial(github, "cran/bbknnR", "4b692bcc89a6ae14dabf4ea70220cdb3038e4019")
_mixology = partial(github, "LuyiTian/sc_mixology", "7d00ffb0bd043467f365a9358d7312f294f13c9f")
_iris3 = partial(github, "Wang-Cankun/iris3api", "ec6b742f9f42dc4f1a40a392ddfe8d3610ab9e63")
_harmony = partial(github, "immunogenomics/harmony", "df19af23ae0639bd6ea2da63898f973f08c85862")
_cytopt = partial(github, "sistm/CytOpT-python", "a07ade112f120c43e285778a29e3ebfcd9f44a56")
_aml = partial(github, "zhaimaoer/GNBF6010", "2402e74ba7ca09defcf5cc154e967b6c363de839")
_gloscope = partial(github, "epurdom/GloScope", "458539a814210fafed1c5b0b800a06af9b3edcaf")
_scdesignpop = partial(github, "chrisycd/scDesignPop", "e05f1f9c873d413d70efd12d065e6cc53eded081")
_monocle = partial(github, "cole-trapnell-lab/monocle3", "1336cc97d053d46322148947a3375e2beb2f8652")
_croconet = partial(github, "Hellmann-Lab/CroCoNet", "c0bbc8a98747f33d2dfdd4251129c277df2ea502")
_scmomat = partial(github, "PeterZZQ/scMoMaT", "dbd954de4b1be415cdea543baf2856df0fda6992")
_fusion = partial(github, "mukamel-lab/SingleCellFusion", "9cfa73e10e3e1c2015ab7e12d423ada488e41de0")
_adtnorm = partial(github, "yezhengSTAT/ADTnorm", "142ac08274083a91bf27a8c437042ad2447a4f5f")
_distinct = partial(github, "SimoneTiberi/distinct", "6ce135d8c3dd13294e39e9531d65fdc8f05172e3")
_lemur = partial(github, "const-ae/lemur", "0e62bc1287b17deec678f7db435ec09098a475f2")
_shapes = partial(github, "cran/shapes", "1.2.7")
_geomorph = partial(github, "cran/geomorph", "4.1.0")
_bees = partial(
    github, "JorgeDeLaCruz93/Wing-Geometric-Morphometrics", "42066d355ce3b9d44fcc85c45a2772a9309878dc"
)
_slicer = partial(github, "SlicerMorph/SampleData", "0b7d5ad2cd8d49c04d41afe1ccb5bb778d27b363")
_momit = partial(github, "MomX/Momit", "0b9561ad535472d2880f502943e0a1f5f3ba7500")
_sharks = partial(github, "Jordylacrosse/Shark-Morphometrics", "a4aea932021ab5634274ce305561bc12fa88c833")
_geomorph_site = partial(github, "geomorphR/geomorphR.github.io", "421a70f575deeb0411d5d8402cb9be83d44435f0")
_toads = partial(github, "Almeida-Silva/Morfometria", "772b80d7dac17f30f5698fdbf0ad12604145b6f5")
_trilomorph = partial(github, "balsedie/trilomorph", "d3c820602ae7fda9761cff87b7a6c55b3a0d7be6")
_roads = partial(github, "bstabler/TransportationNetworks", "977ee75c6906337c0c7d229a1336107c7cdb533e")
_boost = partial(github, "boostorg/graph", "boost-1.83.0")
_mass = partial(github, "cran/MASS", "7.3-65")
_mlbench = partial(github, "cran/mlbench", "2.1-8")

_PANCREAS = [
    f"{prefix}pca_matrix_{technology}.csv"
    for prefix in ("", "sampled_")
    for technology in ("celseq", "celseq2", "fluidigmc1", "indrop", "smartseq2")
]
_AML = [
    _aml(f"{accession}_{sample}.{table}.txt.gz")
    for sample, accessions in studies.AML_SAMPLES.items()
    for accession, table in zip(accessions, ("dem", "anno"), strict=True)
]
_WORM = [
    _monocle(f"inst/extdata/worm_embryo/worm_embryo_{part}.rds") for part in ("expression_matrix", "coldata")
]
_ASAP = [
    _scmomat(f"data/real/ASAP-PBMC/{name}")
    for name in [
        "proteins.txt",
        *(name for n in studies.ASAP_RUNS for name in (f"PxC{n}.npz", f"meta_c{n}.csv")),
    ]
]
_CORTEX = [_fusion(f"example-MOp_L5ET/datasets/{name}.h5ad") for name in studies.CORTEX_TECHNOLOGIES]
_ADT = [_adtnorm(f"data/cell_x_{part}.rda") for part in ("adt", "feature")]
_CELLBENCH = [
    _mixology(f"data/csv/sc_{batch}.{table}.csv.gz")
    for batch in cells.CELLBENCH_BATCHES
    for table in ("count", "metadata")
]
_HIPC = [
    _cytopt(f"tests/notebooks/Data/{centre}_1_{table}.csv")
    for centre in cells.HIPC_CENTRES
    for table in ("values", "clust")
]
_TRILOBITES = [_trilomorph(f"Cephala/landmarks/{name}.tps") for name in shapes.TRILOBITES]
_LANDMARK_FILES = {
    "bee_wings.TPS": _bees("Bee_Wings_Phylo_Allo_Code/data/bee_wings.TPS"),
    "gorilla_USNM174715.mrk.json": _slicer("Gorilla_Skull_LMs.zip", "USNM174715.mrk.json"),
    "gorilla_template_lps.json": _slicer("Gorilla_template_LM1.json"),
    "gorilla_template_ras.fcsv": _slicer("Gorilla_template_LM1.fcsv"),
    "momit_curves.TPS": _momit("inst/extdata/tps/JC/data.TPS"),
    "morphoj_mako_teeth.txt": _sharks("Shark Data/Mako Jaw Data.txt"),
    "morphologika_example.txt": _geomorph_site("Tutorials/Data-figures/mophologikaexample.txt"),
    "mosquito_rohlf_slice.nts": _momit("inst/extdata/nts/RohlfSlice1990Mosq.nts"),
    "ratland_noid.tps": _geomorph_site("Tutorials/Data-figures/ratland.tps"),
    "rats.nts": _geomorph_site("GMcourse/Labs/Data/RATS.nts"),
    "rhinella_curves.TPS": _toads("Aulas/Rhinella.TPS"),
    "salamanders.tps": _geomorph_site("GMcourse/Labs/Data/salamanders.tps"),
    "scallops_lm3.tps": _geomorph_site("GMcourse/Labs/Data/scallops for viz.tps"),
    "trilobite_missing.tps": _trilomorph("Cephala/landmarks/Alberti_1983-7.87_C.tps"),
    "trilobite_noscale.tps": _trilomorph("Cephala/landmarks/Brauckmann_1986-6.5a_C.tps"),
}
_NETWORKS = {
    "SiouxFalls_net.tntp": _roads("SiouxFalls/SiouxFalls_net.tntp"),
    "SiouxFalls_flow.tntp": _roads("SiouxFalls/SiouxFalls_flow.tntp"),
    "EMA_net.tntp": _roads("Eastern-Massachusetts/EMA_net.tntp"),
    "Anaheim_net.tntp": _roads("Anaheim/Anaheim_net.tntp"),
    "glpk_sample.max": Source("ftp.gnu.org/gnu/glpk/glpk-5.0.tar.gz", "sample.max"),
    "boost_max_flow.max": _boost("example/max_flow.dat"),
    "boost_max_flow6.max": _boost("example/max_flow6.dat"),
}
_R_TABLES = {
    "pima_train.csv": _mass("data/Pima.tr.rda"),
    "pima_test.csv": _mass("data/Pima.te.rda"),
    "synth_train.csv": _mass("data/synth.tr.rda"),
    "synth_test.csv": _mass("data/synth.te.rda"),
    "ionosphere.csv": _mlbench("data/Ionosphere.rda"),
}
_BANANA = Source("sci2s.ugr.es/keel/dataset/data/classification/banana.zip", "banana.dat")

DATA_SETS = {
    **{f"cells/panc8/{name}": DataSet([_paper(f"data/{name}")]) for name in _PANCREAS},
    "cells/panc8_small.h5ad": DataSet([_bbknnr("data/panc8_small.rda")], cells.panc8_small),
    "cells/cellbench.h5ad": DataSet(_CELLBENCH, cells.cellbench),
    "cells/ifnb_2800.h5ad": DataSet([_iris3("data/ifnb_2800.rda")], cells.ifnb),
    "cells/cell_lines.h5ad": DataSet([_harmony("data/cell_lines.rda")], cells.cell_lines),
    "cells/hipc_tcell_flow.h5ad": DataSet(_HIPC, cells.hipc),
    "cells/aml_marrow.h5ad": DataSet(_AML, studies.aml_marrow),
    "cells/covid_pbmc.h5ad": DataSet([_gloscope("data/example_SCE.rda")], studies.covid_pbmc),
    "cells/onek1k_40_donors.h5ad": DataSet([_scdesignpop("data/example_sce.rda")], studies.onek1k_40_donors),
    "cells/worm_embryo.h5ad": DataSet(_WORM, studies.worm_embryo),
    "cells/primate_neural.h5ad": DataSet([_croconet("data/sce.rda")], studies.primate_neural),
    "cells/asap_cite_stim.h5ad": DataSet(_ASAP, studies.asap_cite_stim),
    "cells/cortex_cells_nuclei.h5ad": DataSet(_CORTEX, studies.cortex_cells_nuclei),
    "cells/adt_13_studies.h5ad": DataSet(_ADT, studies.adt_13_studies),
    "cells/conditions/kang_stim_donors.h5ad": DataSet(
        [_distinct("data/Kang_subset.RData")], studies.kang_stim_donors
    ),
    "cells/conditions/glioblastoma_drug.h5ad": DataSet(
        [_lemur("data/glioblastoma_example_data.rda")], studies.glioblastoma_drug
    ),
    "shapes/gorillas.npz": DataSet([_shapes(f"data/gor{sex}.dat.rda") for sex in "fm"], shapes.gorillas),
    "shapes/macaques.npz": DataSet([_shapes(f"data/mac{sex}.dat.rda") for sex in "mf"], shapes.macaques),
    "shapes/plethodon.npz": DataSet([_geomorph("data/plethodon.rda")], shapes.plethodon),
    "shapes/hummingbirds.npz": DataSet([_geomorph("data/hummingbirds.rda")], shapes.hummingbirds),
    "shapes/mosquito_wings.npz": DataSet(
        [_LANDMARK_FILES["mosquito_rohlf_slice.nts"]], shapes.mosquito_wings
    ),
    "shapes/trilobites_missing.npz": DataSet(_TRILOBITES, shapes.trilobites),
    **{f"shapes/files/{name}": DataSet([source]) for name, source in _LANDMARK_FILES.items()},
    **{f"networks/{name}": DataSet([source]) for name, source in _NETWORKS.items()},
    **{
        f"classification/{name}": DataSet([source], classification.r_table)
        for name, source in _R_TABLES.items()
    },
    "classification/banana.csv": DataSet([_BANANA], classification.banana),
}
CHECKSUMS = dict(line.split() for line in Path(__file__).with_name("checksums.txt").read_text().splitlines())
