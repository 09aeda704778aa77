"""The sources that have a name: the bundled examples, and the datasets that can be downloaded."""

from dataclasses import dataclass

_HADOBS = "https://www.metoffice.gov.uk/hadobs"
_CROWN = "British Crown copyright, Met Office, under the Open Government Licence v3"
_CRU = "the Climatic Research Unit (University of East Anglia) and the Met Office Hadley Centre"

# The bundled sources, all of them model output, and their files.
EXAMPLES = {"example": "a1b_north_america.nc", "example_record": "a1b_record.nc"}


@dataclass(frozen=True)
class CatalogueEntry:
    """A dataset's addresses, the newest version first; the variable to read; and whom to credit."""

    addresses: tuple[str, ...]
    variable: str
    credit: str

    @property
    def file_names(self) -> list[str]:
        """Each version's name on the server."""
        return list(dict.fromkeys(address.rpartition("/")[2] for address in self.addresses))


CATALOGUE = {
    "crutem3v": CatalogueEntry(
        addresses=(
            "https://crudata.uea.ac.uk/cru/data/crutem3/CRUTEM3v.nc",
            f"{_HADOBS}/crutem3/data/CRUTEM3v.nc",
        ),
        variable="temp",
        credit=f"CRUTEM3v, by {_CRU}; doi:10.1029/2005JD006548",
    ),
    "crutem4": CatalogueEntry(
        addresses=(f"{_HADOBS}/crutem4/data/gridded_fields/CRUTEM.4.6.0.0.anomalies.nc.gz",),
        variable="temperature_anomaly",
        credit=f"CRUTEM4, by {_CRU}",
    ),
    "crutem5": CatalogueEntry(
        addresses=(
            f"{_HADOBS}/crutem5/data/CRUTEM.5.2.0.0/grids/CRUTEM.5.2.0.0.anomalies.nc",
            f"{_HADOBS}/crutem5/data/CRUTEM.5.2.0.0/CRUTEM.5.2.0.0.anomalies.nc",
            f"{_HADOBS}/crutem5/data/CRUTEM.5.1.0.0/grids/CRUTEM.5.1.0.0.anomalies.nc",
        ),
        variable="tas",
        credit=f"CRUTEM5, {_CROWN}; doi:10.1029/2019JD032352",
    ),
    "hadcrut5": CatalogueEntry(
        addresses=(
            f"{_HADOBS}/hadcrut5/data/HadCRUT.5.2.0.0/non-infilled/"
            "HadCRUT.5.2.0.0.noninfilled.anomalies.ensemble_mean.nc",
            f"{_HADOBS}/hadcrut5/data/HadCRUT.5.1.0.0/non-infilled/"
            "HadCRUT.5.1.0.0.noninfilled.anomalies.ensemble_mean.nc",
            f"{_HADOBS}/hadcrut5/data/HadCRUT.5.0.2.0/non-infilled/"
            "HadCRUT.5.0.2.0.anomalies.ensemble_mean.nc",
        ),
        variable="tas_mean",
        credit=f"HadCRUT5, {_CROWN}",
    ),
    "gistemp": CatalogueEntry(
        addresses=("https://data.giss.nasa.gov/pub/gistemp/gistemp250_GHCNv4.nc.gz",),
        variable="tempanomaly",
        credit="GISTEMP v4, by the NASA Goddard Institute for Space Studies",
    ),
    "berkeley": CatalogueEntry(
        addresses=(
            "https://berkeley-earth-temperature.s3.us-west-1.amazonaws.com/Global/Gridded/"
            "Complete_TAVG_LatLong1.nc",
        ),
        variable="temperature",
        credit="Land temperatures by Berkeley Earth",
    ),
}
