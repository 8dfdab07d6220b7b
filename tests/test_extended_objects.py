"""Clustering detections that have several rows, or angles."""
import numpy as np
import pytest
from helpers import T0
from scipy.cluster.hierarchy import fclusterdata
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing, CartesianToBearingRange
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection

import stonesoup_pfl as pfl

POSITION = LinearGaussian(4, (0, 2), np.eye(2))
RADAR = CartesianToBearingRange(4, (0, 2), np.diag([1e-4, 1]))


def clustered(points, model, gap, **options):
    """The values that the feeder leaves of one scan, and the number that it drops."""
    feeder = pfl.ClickClusterFeeder(
        [(T0, {Detection(point, T0, model) for point in points})], gap, **options)
    ((_, scan),) = feeder
    return [detection.state_vector.ravel().tolist() for detection in scan], feeder.rows_dropped


def test_points_are_clustered_by_single_linkage():
    points = np.random.default_rng(0).uniform(-50, 50, (200, 2))
    labels = fclusterdata(points, 5.0, 'distance', method='single')
    clusters = [points[labels == label] for label in set(labels)]
    expected = sorted(cluster.mean(axis=0).tolist() for cluster in clusters if len(cluster) >= 3)
    means, dropped = clustered(points, POSITION, 5.0, min_size=3)
    assert np.array(means) == pytest.approx(np.array(expected))
    assert dropped == sum(len(cluster) for cluster in clusters if len(cluster) < 3)
    assert clustered(points, POSITION, 1e-3) == ([], 200)


@pytest.mark.parametrize('kind', [Bearing, float])
def test_bearings_wrap_and_each_row_has_its_gap(kind):
    points = [[np.pi - 0.01, 100], [0.03 - np.pi, 104], [-1e-20, 100], [0.02, 98], [0.5, 100]]
    with_angle_types = [[kind(angle), distance] for angle, distance in points]
    means, dropped = clustered(with_angle_types, RADAR, [0.1, 10])
    assert np.array(means, float) == pytest.approx(np.array([[0.01 - np.pi, 102], [0.01, 99]]))
    assert dropped == 1 and type(means[0][0]) is kind
    means, _ = clustered([[kind(angle)] for angle, _ in points[:2]],
                         Cartesian2DToBearing(4, (0, 2), np.eye(1)), 0.1)
    assert np.array(means, float).item() == pytest.approx(0.01 - np.pi)


@pytest.mark.parametrize('gap, message', [([1, 2, 3], 'gap has 3 numbers, but .* measures 2'),
                                          ([1, 0], 'gap must be a number above 0')])
def test_a_wrong_gap_is_named(gap, message):
    with pytest.raises(ValueError, match=message):
        clustered([[0, 0]], POSITION, gap)


def test_pings_are_refused(tmp_path):
    (tmp_path / 'r.csv').write_text('receiver,x,y\nA,0,0\nB,90,0\nC,0,90\nD,90,90\n')
    (tmp_path / 'a.csv').write_text('ping,receiver,time\n1,A,5.01\n1,B,5.02\n1,C,5.02\n1,D,5.03\n')
    reader = pfl.TDOAReader(tmp_path / 'a.csv', tmp_path / 'r.csv', 1, 1500, 1e-4)
    with pytest.raises(ValueError, match='pings cannot be clustered'):
        list(pfl.ClickClusterFeeder(reader, 1e-3))
